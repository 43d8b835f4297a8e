"""The stored form of the classes that the adapters of outside libraries define."""

from lsmjax.storage.record import MODEL_FUNCTION, Record

RECORDS = (
    Record("response-mode", "lsmjax_adapters.bambi.zeros:ResponseMode", "response"),
    Record(
        "categories",
        "lsmjax_adapters.bambi.categorical:CategoricalPosterior",
        "in_mode=predictor_of_mode rows parameters draws fixed=fixed_count notes "
        "spreads=group_terms",
    ),
    Record("mean-with-zeros", "lsmjax_adapters.bambi.zeros:_ResponseMean", "family links"),
    Record(
        "bambi-new-groups",
        "lsmjax_adapters.bambi.groups:GroupSpecificPopulation",
        "spreads=group_terms enters=channel_loadings",
    ),
    Record(
        "bambi-spread",
        "lsmjax_adapters.bambi.groups:GroupSpecificTerm",
        "variable groups codes design channel",
    ),
    Record(
        "sines", "lsmjax_adapters.bambi.hsgp:_SineBasis", "centre spread=scale half_width orders"
    ),
    Record(
        "draws-uncentred",
        "lsmjax_adapters.bambi.centring:_UncentredDraws",
        "source means=column_means classes=class_count",
    ),
    Record(
        "numpyro-site",
        "lsmjax_adapters.numpyro.unpickled:PickledSiteFunction",
        "arguments name link",
        code=MODEL_FUNCTION,
    ),
    Record(
        "numpyro-arguments",
        "lsmjax_adapters.numpyro.unpickled:PickledArguments",
        "model inputs=inputs_function fitted count=fitted_count withheld",
        code=MODEL_FUNCTION,
    ),
    Record(
        "numpyro-model",
        "lsmjax_adapters.numpyro.sampler:NumPyroModel",
        "model site count=row_count fitted unfitted is_recorded",
        code=MODEL_FUNCTION,
    ),
    Record(
        "smooth",
        "lsmjax_adapters.statsmodels.additive:_SmoothColumns",
        "name=covariate function constraints",
        code="a smoother",
    ),
)
