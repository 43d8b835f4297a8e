"""The stored form of hand-written models and functions, which only a pickle can keep."""

from lsmjax.storage.record import MODEL_FUNCTION, Record

RECORDS = (
    Record(
        "user-prediction",
        "lsmjax.tracing.function.binding:Prediction",
        "function parameters integers labels spare_parameters spare_columns",
        code=MODEL_FUNCTION,
    ),
    Record(
        "traced-run",
        "lsmjax.tracing.sampler.run:Run",
        "sampler shapes given inputs columns",
        code=MODEL_FUNCTION,
    ),
    Record(
        "traced-slice",
        "lsmjax.tracing.sampler.prediction:Sliced",
        "run axis draw columns renewal",
        code=MODEL_FUNCTION,
    ),
    Record(
        "renewal",
        "lsmjax.tracing.sampler.fitted_slicer:Renewal",
        "groups pooled only_looks",
        code=MODEL_FUNCTION,
    ),
    Record(
        "traced-prediction",
        "lsmjax.tracing.sampler.prediction:Prediction",
        "sliced explanation parameters link",
        code=MODEL_FUNCTION,
    ),
    Record(
        "gradients",
        "lsmjax.tracing.sampler.support:Gradients",
        "prediction theta",
        code=MODEL_FUNCTION,
    ),
    Record(
        "support", "lsmjax.tracing.sampler.support:Support", "gradients pooled", code=MODEL_FUNCTION
    ),
    Record(
        "traced-new-groups",
        "lsmjax.tracing.sampler.posterior:NewGroups",
        "fitted draws frame observed",
        code=MODEL_FUNCTION,
    ),
    Record(
        "with-residual",
        "lsmjax.tracing.sampler.posterior:_WithResidual",
        "prediction parameters name",
        code=MODEL_FUNCTION,
    ),
    Record(
        "integrated",
        "lsmjax.tracing.sampler.posterior:_Integrated",
        "prediction rule",
        code=MODEL_FUNCTION,
    ),
)
