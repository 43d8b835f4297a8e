"""Refitting any statsmodels fit to one bootstrap resample, by statsmodels itself.

The model is made again from its own matrices, so splines and centring stay as they were fitted.
A resample may draw a row several times. Each drawing is a "copy", numbered from 0, and the copies
of a group must become distinct groups.
"""

import copy
import dataclasses
from typing import Any, Self

import numpy as np
import scipy.sparse
from statsmodels.discrete.discrete_model import MNLogit
from statsmodels.discrete.truncated_model import HurdleCountModel
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.regression.linear_model import RegressionModel
from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec
from statsmodels.regression.quantile_regression import QuantReg
from statsmodels.robust.robust_linear_model import RLM
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    IterationLimitWarning,
    PerfectSeparationError,
)

from lsmjax.extend import Outcome, UnsupportedError, Wald, null_space, silenced_warnings

# What a model records among its keywords, but does not take again.
_DERIVED_KEYWORDS = (
    "cholsigmainv",
    "formula",
    "design_info",
    "model_spec",
    "missing_idx",
    "missing",
    "hasconst",
)
# The attributes in which a model may have a design matrix.
_MATRIX_ATTRIBUTES = ("exog", "exog_infl", "exog_precision")
# A refit gets more iterations than most defaults allow, so that few fail for want of them.
_MAX_ITERATIONS = 500
# A coefficient whose SE has grown by this factor is on its way to infinity.
_MAX_SE_GROWTH = 10.0
# How many standard errors a refit of the same rows may lie from the fit.
_MAX_REFIT_DISTANCE = 0.05


@dataclasses.dataclass(frozen=True, eq=False)
class Refitter:
    """The function that refits a statsmodels fit to one resample.

    Attributes:
        results: The unwrapped results of the fit.
        weighted_rows: The positions of its rows that have weight, from which a resample draws.
        groups: The code of each of its rows' groups, if the model itself has groups.
        positions: Where the adapter's parameters lie among the fit's.
        nullities: The nullity of each of its design matrices. A resample must not raise one.
        variances: The model-based variances of the adapter's parameters, if the model can separate.
    """

    results: Any
    weighted_rows: np.ndarray
    groups: np.ndarray | None
    positions: slice
    nullities: list[int]
    variances: np.ndarray | None

    @classmethod
    def from_results(cls, results: Any, wald: Wald, weighted_rows: np.ndarray) -> Self:
        """Return a fit's refitter, or raise an error if it cannot reproduce the fit.

        Args:
            results: The unwrapped results.
            wald: The estimates and covariance that the adapter read from them.
            weighted_rows: The positions of the fit's rows that have weight.
        """
        model = results.model
        positions = _locate_parameters(results, wald)
        variances = None
        if _may_separate(model):
            variances = _model_based_variances(results)[positions]
        nullities = _design_nullities(model, weighted_rows)
        refitter = cls(results, weighted_rows, group_codes(model), positions, nullities, variances)
        refitter._check_reproduces(wald)
        return refitter

    def _check_reproduces(self, wald: Wald) -> None:
        """Refuse a fit that its own rows, in another order, do not give back.

        The other order exposes anything that belongs to each row, but is not moved along with it.
        """
        rows = self.weighted_rows
        if self.groups is None:
            rows = rows[::-1]
        else:
            # Only the order of the groups is free, as a working correlation may follow the rows'.
            rows = rows[np.argsort(-self.groups[rows], kind="stable")]
        try:
            refit, _ = self._fit_rows(rows, copy_numbers=np.zeros_like(rows))
            coef = _comparable_parameters(refit)[self.positions]
        except Exception as error:
            raise _irreproducible(self.results.model) from error
        se = np.sqrt(np.abs(wald.vcov.diagonal()))
        tolerance = _MAX_REFIT_DISTANCE * se + 1e-9 * np.abs(wald.coef).max()
        if not (np.abs(coef - wald.coef) <= tolerance).all():
            raise _irreproducible(self.results.model)

    def __call__(
        self, times_drawn: np.ndarray
    ) -> tuple[np.ndarray, float] | tuple[np.ndarray, float, float] | Outcome:
        """Refit the resample that draws each of `weighted_rows` so many times.

        Returns:
            The adapter's parameters, the residual SD over the fit's and, for a mixed model, the
            total SD over the fit's; or how the refit failed.
        """
        model = self.results.model
        counts = np.rint(times_drawn).astype(int)
        drawn_rows = self.weighted_rows[counts > 0]
        loses_rank = _design_nullities(model, drawn_rows) != self.nullities
        if loses_rank or _loses_a_class(model, drawn_rows):
            return Outcome.LOST_A_LEVEL

        rows = self.weighted_rows.repeat(counts)
        first_copies = np.cumsum(counts) - counts
        copy_numbers = np.arange(len(rows)) - first_copies.repeat(counts)
        try:
            refit, has_converged = self._fit_rows(rows, copy_numbers)
        except PerfectSeparationError:
            return Outcome.SEPARATED
        except np.linalg.LinAlgError:
            return Outcome.SEPARATED if _may_separate(model) else Outcome.UNCONVERGED
        except (ValueError, ArithmeticError):
            return Outcome.UNCONVERGED

        coef = _comparable_parameters(refit)[self.positions]
        if self._is_separated(refit, coef):
            return Outcome.SEPARATED
        if not (has_converged and np.isfinite(coef).all()):
            return Outcome.UNCONVERGED
        fit_scale = _mean_scale(self.results)
        sigma_ratio = 1.0
        if fit_scale > 0:
            sigma_ratio = float(np.sqrt(_mean_scale(refit) / fit_scale))
        if isinstance(model, MixedLM):
            total_ratio = float(np.sqrt(_total_variance(refit) / _total_variance(self.results)))
            return coef, sigma_ratio, total_ratio
        return coef, sigma_ratio

    def _is_separated(self, refit: Any, coef: np.ndarray) -> bool:
        """Tell whether some parameter of a refit has far more variance than it had in the fit."""
        if self.variances is None:
            return False
        variances = _model_based_variances(refit)[self.positions]
        # A dispersion at its bound also leaves no covariance, but the coefficients stay near. So
        # where there is no variance, the squared change takes its place.
        change = coef - _comparable_parameters(self.results)[self.positions]
        variances = np.where(variances > 0, variances, change**2)
        return bool((variances > _MAX_SE_GROWTH**2 * self.variances).any())

    def _fit_rows(self, rows: np.ndarray, copy_numbers: np.ndarray) -> tuple[Any, bool]:
        """Fit the model to the rows at some positions, with statsmodels' warnings silenced.

        Returns:
            The results, and whether they converged.
        """
        with silenced_warnings() as categories:
            model = self.results.model
            resampled = rebuild_model(model, rows, copy_numbers, model.exog)
            refit = resampled.fit(**fit_options(self.results))
        if isinstance(refit.model, RLM):
            return refit, bool(refit.fit_history["iteration"] < _MAX_ITERATIONS)
        # A model may say so in its optimiser's record, in its results, or only by a warning.
        has_warned = ConvergenceWarning in categories or IterationLimitWarning in categories
        record = getattr(refit, "mle_retvals", None) or {}
        has_converged = record.get("converged", getattr(refit, "converged", not has_warned))
        return refit, bool(np.all(has_converged))


def rebuild_model(
    model: Any, rows: np.ndarray, copy_numbers: np.ndarray, matrix: np.ndarray
) -> Any:
    """Make a statsmodels model again, from its own arrays.

    Args:
        model: The model.
        rows: The positions of the rows to use, which may repeat.
        copy_numbers: Which copy of its row each of those is.
        matrix: The design matrix for all of the model's rows.
    """
    groups = group_codes(model)
    keywords = _constructor_keywords(model, rows)
    if groups is not None:
        copy_count = copy_numbers.max() + 1
        keywords["groups"] = groups[rows] * copy_count + copy_numbers
        if isinstance(model, MixedLM):
            original_groups = np.unique(keywords["groups"]) // copy_count
            keywords["exog_vc"] = _select_variance_components(model.exog_vc, original_groups)
    if isinstance(model, GEE):
        keywords["cov_struct"] = _detach_correlation(model.cov_struct)
    if "family" in keywords:  # A binomial family remembers its last model's trials.
        keywords["family"] = copy.deepcopy(keywords["family"])

    response = model.endog
    if np.any(getattr(model, "n_trials", 1) != 1):
        # The model holds proportions, and must be given successes and failures.
        proportions = np.column_stack([response, 1 - response])
        response = proportions * np.asarray(model.n_trials)[:, None]
    return type(model)(response[rows], matrix[rows], **keywords)


def group_codes(model: Any) -> np.ndarray | None:
    """Return the code of each row's group, if the model itself has groups."""
    if not isinstance(model, MixedLM | GEE):
        return None
    return np.unique(model.groups, return_inverse=True)[1]


def _constructor_keywords(model: Any, rows: np.ndarray) -> dict[str, Any]:
    """Return the keywords that made a model. Those with a value for each row are cut to `rows`."""
    recorded = model._get_init_kwds()
    keywords = {name: value for name, value in recorded.items() if name not in _DERIVED_KEYWORDS}
    keywords |= {name: getattr(model, name) for name in _unrecorded_keywords(model)}
    for name, value in keywords.items():
        has_one_for_each_row = getattr(value, "shape", ())[:1] == (len(model.endog),)
        if has_one_for_each_row:
            keywords[name] = np.asarray(value)[rows]
    return keywords


def _unrecorded_keywords(model: Any) -> tuple[str, ...]:
    """Return the names of the keywords that a model's class leaves out of its own record."""
    if isinstance(model, PHReg):
        return "status", "entry", "strata", "offset", "ties"
    if isinstance(model, GEE):
        return "weights", "update_dep", "dep_data", "time"
    if isinstance(model, OrderedModel):
        return "offset", "distr"
    if isinstance(model, MixedLM):
        return "exog_re", "use_sqrt"
    if isinstance(model, RLM):
        return ("M",)
    return ()


def _detach_correlation(structure: Any) -> Any:
    """Return a copy of a GEE's working correlation that is not tied to its model."""
    # This memo makes the copy refer to None in place of a copy of the model.
    detached = copy.deepcopy(structure, {id(structure.model): None})
    detached.cov_adjust = []
    return detached


def _select_variance_components(components: Any, groups: np.ndarray) -> Any:
    """Return a MixedLM's variance components for the groups of these codes, or None if none."""
    if not components.names:
        return None

    def select(by_group: list[Any]) -> list[Any]:
        return [by_group[group] for group in groups]

    column_names = [select(names) for names in components.colnames]
    matrices = [select(group_matrices) for group_matrices in components.mats]
    return VCSpec(components.names, column_names, matrices)


def fit_options(results: Any) -> dict[str, Any]:
    """Return the keywords of `fit()` that estimate what these results did, on another resample."""
    model = results.model
    if isinstance(model, MixedLM):
        return {
            # Gradients fail where a variance is 0, which resamples often reach.
            "method": ["bfgs", "powell"],
            "maxiter": _MAX_ITERATIONS,
            "reml": results.reml,
            "free": results.freepat,
        }
    if isinstance(model, QuantReg):
        return {"q": results.q, "max_iter": 10 * _MAX_ITERATIONS}
    if isinstance(model, RLM):
        scale_estimator = getattr(results, "fit_options", {}).get("scale_est", "mad")
        return {"scale_est": scale_estimator, "maxiter": _MAX_ITERATIONS}
    if not _may_separate(model):  # Least squares need no options.
        return {}

    options: dict[str, Any] = {"maxiter": _MAX_ITERATIONS}
    if not isinstance(model, HurdleCountModel):  # It would give both its parts the same start.
        options["start_params"] = np.array(results.params).ravel("F")
    if not isinstance(model, GLM):
        optimizer = getattr(results, "mle_settings", {}).get("optimizer", "newton")
        options["method"] = "newton" if optimizer == "newton" else "bfgs"
        options["disp"] = False
    return options


def _may_separate(model: Any) -> bool:
    """Tell whether a model's coefficients can go to infinity, as a linear model's cannot."""
    is_linear = isinstance(model, RegressionModel | RLM | MixedLM)
    is_multivariate = type(model).__module__.startswith("statsmodels.multivariate")
    return not (is_linear or is_multivariate)


def _comparable_parameters(results: Any) -> np.ndarray:
    """Return a fit's parameters as the adapters have them, with an ordinal model's cuts."""
    model = results.model
    parameters = np.asarray(results.params, dtype=float).ravel("F")
    if not isinstance(model, OrderedModel):
        return parameters
    cuts = model.transform_threshold_params(parameters)[1:-1]  # The two ends are infinite.
    return np.r_[parameters[: model.exog.shape[1]], cuts]


def _locate_parameters(results: Any, wald: Wald) -> slice:
    """Find an adapter's parameters among the fit's. They are the first ones or the last."""
    parameters = _comparable_parameters(results)
    ends = (slice(wald.width), slice(len(parameters) - wald.width, None))
    return min(ends, key=lambda end: np.abs(parameters[end] - wald.coef).max())


def _model_based_variances(results: Any) -> np.ndarray:
    """Return the parameters' model-based variances, which grow without end under separation."""
    if isinstance(results.model, PHReg):
        # The tiny cut-off keeps the vanishing eigenvalues that are being looked for.
        return np.diag(np.linalg.pinv(-results.model.hessian(results.params), 1e-30))
    vcov = getattr(results, "cov_naive", None)  # A GEE's.
    if vcov is None:
        vcov = results.normalized_cov_params
    if vcov is None:
        return np.full(np.size(results.params), np.nan)
    return np.diag(vcov)


def _mean_scale(results: Any) -> float:
    """Return a fit's residual variance or dispersion, averaged if it has several, or else 1."""
    return float(np.mean(getattr(results, "scale", 1.0)))


def _total_variance(results: Any) -> float:
    """Return the variance of a mixed fit's first row, which all share unless slopes are random."""
    model = results.model
    variance = results.scale
    if model.k_re:
        columns = model.exog_re_li[0][0]
        variance += columns @ np.asarray(results.cov_re) @ columns
    for component, matrices in zip(results.vcomp, model.exog_vc.mats, strict=True):
        first_row = scipy.sparse.csr_array(matrices[0])[[0]]
        variance += component * np.sum(first_row.data**2)
    return float(variance)


def _design_nullities(model: Any, rows: np.ndarray) -> list[int]:
    """Return the nullity of each of a model's design matrices, on the rows at some positions."""
    # In these models something outside the coefficients takes the place of an intercept.
    has_baseline = isinstance(model, PHReg | OrderedModel)
    intercept = np.ones((len(rows), 1 if has_baseline else 0))
    nullities = []
    for name in _MATRIX_ATTRIBUTES:
        matrix = getattr(model, name, None)
        if matrix is not None:
            nullities.append(null_space(np.hstack([intercept, np.asarray(matrix)[rows]])).nullity)
    return nullities


def _loses_a_class(model: Any, rows: np.ndarray) -> bool:
    """Tell whether some level of a categorical response is missing from the rows at `rows`."""
    if not isinstance(model, MNLogit | OrderedModel):
        return False
    return len(np.unique(model.endog[rows])) < len(np.unique(model.endog))


def _irreproducible(model: Any) -> UnsupportedError:
    return UnsupportedError(
        f"bootstrap cannot reproduce this {type(model).__name__} fit from its own rows, so it "
        "cannot refit it. If the fit stopped short, refit with more iterations. Else use "
        "lsm.simulate, or refit it yourself and pass the coefficients to lsm.from_draws."
    )
