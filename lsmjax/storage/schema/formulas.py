"""The stored form of designs, and of the functions that rebuild a formula's terms."""

from lsmjax.storage.record import MODEL_FUNCTION, Record

RECORDS = (
    Record(
        "design",
        "lsmjax.formulas.design:Design",
        "terms rows null_space used index response tran numeric origins",
    ),
    Record("expression", "lsmjax.formulas.expression:Expression", "code calls"),
    Record("own-form", "lsmjax.formulas.forms:OwnForm", "expression constants levels"),
    Record("numeric-form", "lsmjax.formulas.forms:Numeric", "form skipped"),
    Record("coded-form", "lsmjax.formulas.forms:Coded", "form levels coding"),
    Record("tabulated-form", "lsmjax.formulas.forms:Tabulated", "table"),
    Record("fitted-call", "lsmjax.formulas.forms:_OfFirstArgument", "function"),
    Record("standardized", "lsmjax.formulas.stateful:Standardized", "centre spread"),
    Record("powers", "lsmjax.formulas.stateful:Powers", "degree"),
    Record("orthogonal", "lsmjax.formulas.stateful:Orthogonal", "centres norms"),
    Record("spline", "lsmjax.formulas.stateful:Spline", "knots degree intercept outside"),
    Record(
        "recipe-form",
        "lsmjax.formulas.explained:RecipeForm",
        "recipes follows level_numbers recoded",
    ),
    Record("unshown", "lsmjax.formulas.explained:Unshown", "form"),
    Record("wave", "lsmjax.formulas.explain.bases:Wave", "name function period"),
    Record("b-spline", "lsmjax.formulas.explain.bases:BSpline", "name knots degree column"),
    Record("input", "lsmjax.formulas.explain.explanation:Input", "label values name as_labels"),
    Record(
        "explanation",
        "lsmjax.formulas.explain.explanation:Explanation",
        "recipes variables count response origins",
    ),
    Record("response", "lsmjax.formulas.explain.response:Response", "recipe columns"),
    Record(
        "variables",
        "lsmjax.formulas.explain.variables:Variables",
        "predictors follows level_numbers aliases",
    ),
    Record("between-days", "lsmjax.formulas.times:BetweenDays", "form name phase", code="a term"),
    Record(
        "translated",
        "lsmjax.formulas.aliases:_Translated",
        "function recipes factors",
        code=MODEL_FUNCTION,
    ),
    Record(
        "lost-form", "lsmjax.formulas.forms:_Unpickled", "label", code="a term lost in pickling"
    ),
)
