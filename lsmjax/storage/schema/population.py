"""The stored form of what serves `integrate=`, and of resampled and pooled fits."""

from lsmjax.storage.record import Record

RECORDS = (
    Record("resampled-fit", "lsmjax.resampling.modes:ResampledFit"),
    Record(
        "integration-rule",
        "lsmjax.population.quadrature:QuadratureRule",
        "dimensions points weights undone=transforms",
    ),
    Record(
        "over-groups",
        "lsmjax.population.new_groups:MeanOverGroups",
        "head channels=channel_of_predictor enters=channel_loadings rule",
    ),
    Record(
        "population",
        "lsmjax.population.mixed_models:MixedModelPopulation",
        "components=random_terms joint=joint_vcov channel_loadings",
        take=lambda population: {
            "random_terms": population.random_terms,
            "joint_vcov": population.evaluate_joint_vcov(),
            "channel_loadings": population.channel_loadings,
        },
    ),
    Record(
        "component",
        "lsmjax.population.mixed_models:FittedRandomTerm",
        "name groups codes columns covariance design effect_names channel",
    ),
    Record(
        "simulated-population",
        "lsmjax.resampling.simulation:_Simulation",
        "fitted=fitted_model count seed df",
    ),
    Record(
        "pooled-population",
        "lsmjax.resampling.pooling.pooled:_PooledPopulation",
        "models asymptotic=is_asymptotic",
    ),
    Record(
        "barnard-rubin-df",
        "lsmjax.resampling.pooling.df:BarnardRubinDf",
        "within between complete=complete_rules",
    ),
    Record(
        "pooled",
        "lsmjax.resampling.pooling.pooled:Pooled",
        "fits options",
        code="the fits that it pools",
    ),
)
