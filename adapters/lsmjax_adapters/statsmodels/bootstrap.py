"""What `lsm.bootstrap` needs to know about a statsmodels fit.

This file says which fits can be refitted, how their rows depend on one another, and where those
rows lie in the user's data. The refits themselves are made by `Refitter`, or by lsmjax.
"""

from typing import Any

import numpy as np
from statsmodels.base.model import Model as StatsmodelsModel

from lsmjax.extend import (
    Model,
    RefittableFit,
    RowLocations,
    Table,
    TableLike,
    UnsupportedError,
    cannot_refit,
    register_refittable,
)
from lsmjax_adapters.statsmodels.conditioning import refit_in_basis
from lsmjax_adapters.statsmodels.design import find_data, locate_rows
from lsmjax_adapters.statsmodels.refitting import Refitter, group_codes
from lsmjax_adapters.statsmodels.regression import (
    CONSTRAINED_OBSTACLE,
    is_constrained,
    read_dependence,
)
from lsmjax_adapters.statsmodels.results import is_from_statsmodels

# The models whose resamples lsmjax refits all at once, without statsmodels.
_BATCHED_MODELS = {"OLS", "WLS", "GLM", "Logit", "Probit", "Poisson"}
# The models with serial correlation, a penalty or a prior.
_UNREFITTABLE_MODELS = {"GLSAR", "GLMGam", "_BayesMixedGLM"}
# The attributes in which a model may give a row zero weight.
_WEIGHT_ATTRIBUTES = ("weights", "freq_weights", "var_weights", "n_trials")


# A model that has not been fitted is registered too, so that its adapter can say so.
@register_refittable(StatsmodelsModel)
@register_refittable(StatsmodelsModel, via="model")
class StatsmodelsRefittable(RefittableFit):
    """A statsmodels fit that can be refitted to resamples. Its constructor refuses any other.

    Attributes:
        results: The results, without their pandas wrapper.
        basis: The working basis in which the adapter read them, if any.
        wald: The estimates and covariance that the adapter read from them.
        weighted_rows: The positions of the fit's rows that have weight, which are resampled.
    """

    def __init__(self, fit: object, adapted: Model) -> None:
        self.results = _refittable_results(fit)
        self.basis = adapted.parameters.basis
        assert adapted.uncertainty is not None
        self.wald = adapted.uncertainty.as_wald("bootstrap")
        self.weighted_rows = _find_weighted_rows(self.results.model, adapted.rows.count)

        clusters, self.obstacle = read_dependence(self.results)
        if clusters is not None:
            self.clusters = clusters[self.weighted_rows]
        groups = group_codes(self.results.model)
        if groups is not None:
            self.groups = groups[self.weighted_rows]

    def locate_rows(self, data: TableLike | None) -> RowLocations:
        """Find the rows that have weight in the user's `data=`, or else in the model's frame."""
        model = self.results.model
        frame = find_data(model, data)
        table = Table(frame)
        positions = locate_rows(model, frame, len(model.data.endog))
        if len(positions) > len(model.endog):
            # A truncated model has dropped some of its data's rows.
            positions = positions[np.asarray(model.data.endog) > model.truncation]
        in_table = positions[self.weighted_rows]
        return RowLocations(table, in_table, self.weighted_rows, len(model.endog))

    def prepare_refit(self) -> Refitter | None:
        """Return None for least squares and GLMs, and else a refit by statsmodels itself."""
        model_class = type(self.results.model)
        # A user's subclass may fit in another way, whatever it is called.
        is_batched = is_from_statsmodels(model_class) and model_class.__name__ in _BATCHED_MODELS
        if is_batched and self.wald.regression is not None:
            return None
        results = self.results
        if self.basis is not None:
            results = refit_in_basis(results, self.basis)
        return Refitter.from_results(results, self.wald, self.weighted_rows)


def _refittable_results(fit: object) -> Any:
    """Return a fit's results without their wrapper, or raise an error if it cannot be refitted."""
    results = getattr(fit, "_results", fit)
    model = getattr(results, "model", None)
    class_names = {cls.__name__ for cls in type(model).__mro__ if is_from_statsmodels(cls)}
    if not class_names:
        raise cannot_refit(fit)
    has_correlated_errors = "GLS" in class_names and np.ndim(getattr(model, "sigma", 1)) == 2
    is_unrefittable = has_correlated_errors or bool(class_names & _UNREFITTABLE_MODELS)
    if is_unrefittable or not hasattr(results, "params"):
        raise cannot_refit(model)
    if is_constrained(results):
        raise UnsupportedError(f"bootstrap cannot refit this model, as {CONSTRAINED_OBSTACLE}.")
    return results


def _find_weighted_rows(model: Any, weighted_count: int) -> np.ndarray:
    """Return the positions of a model's rows that have weight, given how many there are."""
    has_weight = np.ones(len(model.endog), dtype=bool)
    # `weights` are not prior weights in every model, so they are read only if rows were left out.
    if weighted_count < len(has_weight):
        for name in _WEIGHT_ATTRIBUTES:
            weights = getattr(model, name, None)
            if weights is not None:
                has_weight &= np.asarray(weights) > 0
    return np.flatnonzero(has_weight)
