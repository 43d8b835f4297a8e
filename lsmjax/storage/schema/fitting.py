"""The stored form of the fits of `fit_mixed` and `fit_nonlinear`, and of their modes' functions."""

from lsmjax.storage.record import Record

RECORDS = (
    Record(
        "mixed-model-fit",
        "lsmjax.fitting.mixed.result:MixedModelFit",
        "fitted=_fitted formula=_formula",
    ),
    Record(
        "fitted-model",
        "lsmjax.fitting.mixed.fitted:FittedModel",
        "family link equations coef joint_vcov is_estimated log_likelihood parameter_count reml "
        "response classes weights offset notes residual_df linear df_rule curve curve_design "
        "is_informative",
    ),
    Record("equation", "lsmjax.fitting.mixed.equations:Equation", "name design random_terms"),
    Record(
        "response-mean", "lsmjax.fitting.mixed.heads:ResponseMean", "family_name link has_zeros"
    ),
    Record("scaled-cuts", "lsmjax.fitting.mixed.heads:ScaledCuts", "head"),
    Record("curve-value", "lsmjax.fitting.mixed.heads:CurveValue", "code names zero_stand_ins"),
    Record("frailties", "lsmjax.fitting.mixed.adapter:FrailtyPopulation"),
)
