"""The stored form of what serves `integrate=`, and of resampled and pooled fits."""

from lsmjax.storage.record import Record

RECORDS = (
    Record("resampled-fit", "lsmjax.resampling.modes:ResampledFit"),
    Record(
        "integration-rule", "lsmjax.population.quadrature:Rule", "dimensions points weights undone"
    ),
    Record("over-groups", "lsmjax.population.new_groups:OverGroups", "head channels enters rule"),
    Record(
        "population",
        "lsmjax.population.mixed_models:MixedModelPopulation",
        "components joint",
        take=lambda own: {"components": own.components, "joint": own.computed()},
    ),
    Record(
        "component",
        "lsmjax.population.mixed_models:Component",
        "name groups codes columns covariance design",
    ),
    Record(
        "simulated-population", "lsmjax.resampling.simulation:_Simulation", "fitted count seed df"
    ),
    Record(
        "pooled-population", "lsmjax.resampling.pooling.pooled:_Populations", "models asymptotic"
    ),
    Record(
        "barnard-rubin-df", "lsmjax.resampling.pooling.df:BarnardRubinDf", "within between complete"
    ),
    Record(
        "pooled",
        "lsmjax.resampling.pooling.pooled:Pooled",
        "fits options",
        code="the fits that it pools",
    ),
)
