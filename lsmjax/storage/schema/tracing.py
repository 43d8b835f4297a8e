"""The stored form of hand-written models and functions, which only a pickle can keep.

Each holds the user's own code, directly or through another. Graphs and programs are not stored:
the code is traced again on first use. A file holds only their results, as the numbers that the code
gave.
"""

from lsmjax.storage.record import MODEL_FUNCTION, Record

RECORDS = (
    Record(
        "user-prediction",
        "lsmjax.tracing.function.binding:BoundFunction",
        "function parameters integers=discrete_types labels spare_parameters=idle_parameters "
        "spare_columns=idle_columns",
        code=MODEL_FUNCTION,
    ),
    Record(
        "traced-run",
        "lsmjax.tracing.sampler.traced:TracedModel",
        "sampler shapes given=inputs inputs=inputs_function columns selection",
        code=MODEL_FUNCTION,
    ),
    Record(
        "traced-slice",
        "lsmjax.tracing.sampler.prediction:SlicedModel",
        "run=traced axis=row_axis draw columns=column_names renewal layout",
        code=MODEL_FUNCTION,
    ),
    Record(
        "row-layout",
        "lsmjax.tracing.sampler.layout:RowLayout",
        "positions data_rows is_observed weights gaps has_group_predictors",
        code=MODEL_FUNCTION,
    ),
    Record(
        "host-input",
        "lsmjax.tracing.sampler.host_inputs:HostInput",
        "function sampler name first_row",
        code=MODEL_FUNCTION,
    ),
    Record(
        "host-recipe",
        "lsmjax.tracing.sampler.host_inputs:HostRecipe",
        "array column covariate_spans factor_numbers",
        code=MODEL_FUNCTION,
    ),
    Record(
        "renewal",
        "lsmjax.tracing.sampler.new_groups:Renewal",
        "groups=group_codes pooled only_looks=keeps_draws",
        code=MODEL_FUNCTION,
    ),
    Record(
        "traced-prediction",
        "lsmjax.tracing.sampler.prediction:TracedPrediction",
        "sliced explanation parameters link",
        code=MODEL_FUNCTION,
    ),
    Record(
        "gradients",
        "lsmjax.tracing.sampler.support:PredictionGradients",
        "prediction theta",
        code=MODEL_FUNCTION,
    ),
    Record(
        "support",
        "lsmjax.tracing.sampler.support:CellSupport",
        "gradients pooled=is_pooled",
        code=MODEL_FUNCTION,
    ),
    Record(
        "traced-new-groups",
        "lsmjax.tracing.sampler.population:TracedPopulation",
        "fitted=prediction draws frame observed",
        code=MODEL_FUNCTION,
    ),
    Record(
        "sampler-posterior",
        "lsmjax.tracing.sampler.read_sampler:SamplerPosterior",
        "prediction draws frame outcome_axis link sampler_notes",
        code=MODEL_FUNCTION,
    ),
    Record(
        "traced-selection",
        "lsmjax.tracing.sampler.selection:Selection",
        "link mode offset",
        code=MODEL_FUNCTION,
    ),
    Record(
        "traced-mode",
        "lsmjax.tracing.sampler.modes:Mode",
        "name note link ordinal_link rescale",
        code=MODEL_FUNCTION,
    ),
    Record(
        "traced-offset",
        "lsmjax.tracing.sampler.offsets:Offset",
        "value search",
        code=MODEL_FUNCTION,
    ),
    Record(
        "offset-search",
        "lsmjax.tracing.sampler.offsets:OffsetSearch",
        "draw row_count is_linear_predictor",
        code=MODEL_FUNCTION,
    ),
    Record(
        "with-residual",
        "lsmjax.tracing.sampler.population:_PredictionWithResidual",
        "prediction parameters name=sd_name",
        code=MODEL_FUNCTION,
    ),
    Record(
        "integrated",
        "lsmjax.tracing.sampler.population:_MeanOverDeviates",
        "prediction rule",
        code=MODEL_FUNCTION,
    ),
)
