"""The stored form of links and response transformations."""

from lsmjax.storage.record import Record

RECORDS = (
    Record(
        "transform", "lsmjax.transforms.transform:Transform", "name forward inverse ratio caveat"
    ),
    Record(
        "bias-adjusted", "lsmjax.transforms.bias:BiasAdjusted", "inverses sigma position source"
    ),
    Record("composition", "lsmjax.transforms.steps:Composition", "steps inverted"),
    Record("in-turn", "lsmjax.transforms.transform:_ChainedFunctions", "first second"),
    Record("unknown-transform", "lsmjax.transforms.detect:_UnknownFunction", "code"),
)
