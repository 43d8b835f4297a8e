"""Every class that is stored, as a `Record` with a tag and named fields.

Files and pickles name a record's tag and fields, and never the path of its class. So when a class
moves or is renamed, change its home in the record. When a field is renamed, write `stored=new`. A
new field needs a default, which is what older files get.

Each module here lists the records of one or two folders of lsmjax. `model.py` is a good first read.
"""

from lsmjax.storage.record import Record
from lsmjax.storage.schema import (
    adapters,
    estimands,
    families,
    formulas,
    likelihood,
    model,
    population,
    results,
    tracing,
    transforms,
    uncertainty,
)

RECORDS = (
    *results.RECORDS,
    *estimands.RECORDS,
    *transforms.RECORDS,
    *uncertainty.RECORDS,
    *likelihood.RECORDS,
    *model.RECORDS,
    *formulas.RECORDS,
    *families.RECORDS,
    *population.RECORDS,
    *tracing.RECORDS,
    *adapters.RECORDS,
)
BY_TAG = {record.tag: record for record in RECORDS}
_BY_HOME = {record.home: record for record in RECORDS}

# The objects that users hold, and so the only ones that `save` takes.
WHOLES = tuple(
    BY_TAG[tag]
    for tag in (
        "result",
        "means-and-contrasts",
        "table",
        "evaluation",
        "posterior-evaluation",
        "gls-fit",
        "model",
        "design",
        "model-with-modes",
        "model-with-zeros",
        "categories",
    )
)


def record_of(value: object) -> Record | None:
    """The record that stores this object, if its class has one."""
    for cls in type(value).__mro__:
        record = _BY_HOME.get(f"{cls.__module__}:{cls.__qualname__}")
        if record is not None and (cls is type(value) or record.subclasses):
            return record
    return None
