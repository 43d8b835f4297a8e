"""The stored form of the classes that the adapters of outside libraries define."""

from lsmjax.storage.record import MODEL_FUNCTION, Record

RECORDS = (
    Record("response-mode", "lsmjax_adapters.bambi.zeros:ResponseMode", "response"),
    Record(
        "categories",
        "lsmjax_adapters.bambi.constructor:Categories",
        "in_mode rows parameters draws fixed notes spreads",
    ),
    Record("mean-with-zeros", "lsmjax_adapters.bambi.zeros:_ResponseMean", "family links"),
    Record("bambi-new-groups", "lsmjax_adapters.bambi.groups:NewGroups", "spreads enters"),
    Record(
        "bambi-spread",
        "lsmjax_adapters.bambi.groups:Spread",
        "variable groups codes design channel",
    ),
    Record("sines", "lsmjax_adapters.bambi.hsgp:_Sines", "centre spread half_width orders"),
    Record("draws-uncentred", "lsmjax_adapters.bambi.centring:_Uncentred", "source means classes"),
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
