"""The stored form of estimands, their labels and the stages of their chains."""

from lsmjax.storage.record import MODEL_FUNCTION, Record

_APPLIED = "your own function, given to apply"

RECORDS = (
    Record(
        "estimand",
        "lsmjax.estimand.estimand:Estimand",
        "labels chain estimability scale by weights averaged remarks nesting interactions "
        "contrasted frozen_df counts",
        take=lambda it: vars(it) | {"weights": it.row_weights, "counts": it.row_counts},
    ),
    Record("contrasted", "lsmjax.estimand.estimand:Contrasted", "labels maps rows"),
    Record("labels", "lsmjax.estimand.labels:Labels", "columns count"),
    Record("column", "lsmjax.estimand.labels:Column", "values codes numeric as_ratios control"),
    Record(
        "estimability",
        "lsmjax.estimand.estimability:Estimability",
        "void leak size space blanks strata",
    ),
    Record("scale", "lsmjax.estimand.scale:Scale", "link tran kind"),
    Record("chain", "lsmjax.estimand.chain:Chain", "base stages"),
    Record("linear", "lsmjax.estimand.chain:Linear", "matrix shift"),
    Record("stack", "lsmjax.estimand.chain:Stack", "chains source row starts"),
    Record("average", "lsmjax.estimand.cells:Average", "cells prediction functions"),
    Record("cells", "lsmjax.estimand.cells:Cells", "inputs tangent offset outcome weights higher"),
    Record(
        "design-prediction",
        "lsmjax.estimand.cells:DesignPrediction",
        "loadings constants offset_weights head",
    ),
    Record("reweighted", "lsmjax.estimand.by_row:Reweighted", "by_row resampling position"),
    Record("by-row", "lsmjax.estimand.by_row:ByRow", "each weights functions"),
    Record("differences", "lsmjax.estimand.maps:Differences", "members group first second shift"),
    Record("combinations", "lsmjax.estimand.maps:Combinations", "members coefs group which shift"),
    Record("elementwise", "lsmjax.estimand.maps:Elementwise", "defined functions"),
    Record("per-parameter", "lsmjax.estimand.maps:PerParameter", "position length"),
    Record(
        "applied",
        "lsmjax.estimand.applying:Applied",
        "sets source group which defined",
        code=_APPLIED,
    ),
    Record(
        "applied-groups",
        "lsmjax.estimand.applying:Groups",
        "members known stand_ins quantities",
        code=_APPLIED,
    ),
    Record("quantities", "lsmjax.estimand.quantities:Quantities", "function size", code=_APPLIED),
    Record(
        "function-prediction",
        "lsmjax.estimand.cells:FunctionPrediction",
        "function width",
        code=MODEL_FUNCTION,
    ),
)
