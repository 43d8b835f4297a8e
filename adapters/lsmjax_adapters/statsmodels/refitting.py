"""Refitting any statsmodels fit to a resample, one at a time.

The model is made again from its own matrices, so splines and centring stay as they were fitted.
"""

import copy
import dataclasses
import warnings
from typing import Any, Self

import numpy as np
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

from lsmjax.extend import Outcome, UnsupportedError, Wald, null_space

# What a model records among its keywords, but does not take again.
_DERIVED = (
    "cholsigmainv",
    "formula",
    "design_info",
    "model_spec",
    "missing_idx",
    "missing",
    "hasconst",
)
_MATRICES = ("exog", "exog_infl", "exog_precision")
_ITERATIONS = 500
# A coefficient whose SE has grown by this factor is on its way to infinity.
_VAGUE = 10.0
# How many standard errors a refit of the same rows may lie from the fit.
_SAME = 0.05


@dataclasses.dataclass(frozen=True, eq=False)
class Refitter:
    """A fit, and where a model's parameters lie among its own.

    Attributes:
        used: The fit's rows that count, which are those that a resample draws from.
        groups: The code of each row's group, if the model itself has groups.
        nullities: Those of its matrices, with an intercept.
        variances: The model-based ones of the parameters, if the model can separate.
    """

    results: Any
    used: np.ndarray
    groups: np.ndarray | None
    own: slice
    nullities: list[int]
    variances: np.ndarray | None

    @classmethod
    def of(cls, results: Any, wald: Wald, used: np.ndarray) -> Self:
        """The refitter, if it gives the fit back from its rows in another order."""
        model, every = results.model, _parameters(results)
        slack = _SAME * np.sqrt(np.abs(wald.vcov.diagonal())) + 1e-9 * np.abs(wald.coef).max()
        ends = slice(wald.width), slice(len(every) - wald.width, None)
        own = min(ends, key=lambda end: np.abs(every[end] - wald.coef).max())
        groups = group_codes(model)
        variances = _variances(results)[own] if _may_separate(model) else None
        refitter = cls(results, used, groups, own, _nullities(model, used), variances)
        # Only the order of the groups is free, as a working correlation may follow the rows'.
        order = (
            np.arange(len(used))[::-1]
            if groups is None
            else np.argsort(-groups[used], kind="stable")
        )
        try:
            again = _parameters(refitter._fit(used[order], 0 * used)[0])[own]
        except Exception as error:
            raise _irreproducible(model) from error
        if not (np.abs(again - wald.coef) <= slack).all():
            raise _irreproducible(model)
        return refitter

    def __call__(self, multiples: np.ndarray) -> tuple[np.ndarray, float] | Outcome:
        model, counts = self.results.model, np.rint(multiples).astype(int)
        present = self.used[counts > 0]
        if _nullities(model, present) != self.nullities or _loses_a_class(model, present):
            return Outcome.LOST_A_LEVEL
        rows = self.used.repeat(counts)
        copies = np.arange(len(rows)) - (np.cumsum(counts) - counts).repeat(counts)
        try:
            refit, converged = self._fit(rows, copies)
        except PerfectSeparationError:
            return Outcome.SEPARATED
        except np.linalg.LinAlgError:
            return Outcome.SEPARATED if _may_separate(model) else Outcome.UNCONVERGED
        except (ValueError, ArithmeticError):
            return Outcome.UNCONVERGED
        coef = _parameters(refit)[self.own]
        if self.variances is not None:
            own = _variances(refit)[self.own]
            # A dispersion at its bound also leaves no covariance, but the coefficients stay near.
            own = np.where(own > 0, own, (coef - _parameters(self.results)[self.own]) ** 2)
            if (own > _VAGUE**2 * self.variances).any():
                return Outcome.SEPARATED
        if not (converged and np.isfinite(coef).all()):
            return Outcome.UNCONVERGED
        scales = [np.mean(getattr(each, "scale", 1.0)) for each in (refit, self.results)]
        return coef, float(np.sqrt(scales[0] / scales[1])) if scales[1] > 0 else 1.0

    def _fit(self, rows: np.ndarray, copies: np.ndarray) -> tuple[Any, bool]:
        """The results for some rows, and whether they converged. A group's copies are distinct."""
        with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
            warnings.simplefilter("always")
            refit = self._model(rows, copies).fit(**_fit_options(self.results))
        record = getattr(refit, "mle_retvals", None) or {}
        stopped = any(w.category in (ConvergenceWarning, IterationLimitWarning) for w in caught)
        converged = np.all(record.get("converged", getattr(refit, "converged", not stopped)))
        if isinstance(refit.model, RLM):
            converged = refit.fit_history["iteration"] < _ITERATIONS
        return refit, bool(converged)

    def _model(self, rows: np.ndarray, copies: np.ndarray) -> Any:
        model = self.results.model
        count = len(model.endog)
        given = {k: v for k, v in model._get_init_kwds().items() if k not in _DERIVED}
        given |= {name: getattr(model, name) for name in _lacking(model)}
        keywords = {
            name: np.asarray(value)[rows] if getattr(value, "shape", ())[:1] == (count,) else value
            for name, value in given.items()
        }
        if self.groups is not None:
            keywords["groups"] = self.groups[rows] * (copies.max() + 1) + copies
        if isinstance(model, GEE):
            keywords["cov_struct"] = _unfitted(model.cov_struct)
        if isinstance(model, MixedLM):
            behind = np.unique(keywords["groups"]) // (copies.max() + 1)
            keywords["exog_vc"] = _components(model.exog_vc, behind)
        endog = model.endog
        if np.any(getattr(model, "n_trials", 1) != 1):
            endog = np.column_stack([endog, 1 - endog]) * np.asarray(model.n_trials)[:, None]
        if "family" in keywords:  # A binomial family remembers its last model's trials.
            keywords["family"] = copy.deepcopy(keywords["family"])
        return type(model)(endog[rows], model.exog[rows], **keywords)


def group_codes(model: Any) -> np.ndarray | None:
    """Return the code of each row's group, if the model itself has groups."""
    if not isinstance(model, MixedLM | GEE):
        return None
    return np.unique(model.groups, return_inverse=True)[1]


def _lacking(model: Any) -> tuple[str, ...]:
    """The keywords that a class leaves out of its own record."""
    if isinstance(model, PHReg):
        return "status", "entry", "strata", "offset", "ties"
    if isinstance(model, GEE):
        return "weights", "update_dep", "dep_data", "time"
    if isinstance(model, OrderedModel):
        return "offset", "distr"
    if isinstance(model, MixedLM):
        return "exog_re", "use_sqrt"
    return ("M",) if isinstance(model, RLM) else ()


def _fit_options(results: Any) -> dict[str, Any]:
    model = results.model
    if isinstance(model, MixedLM):
        # Gradients fail where a variance is 0, which resamples often reach.
        methods = {"method": ["bfgs", "powell"], "maxiter": _ITERATIONS}
        return methods | {"reml": results.reml, "free": results.freepat}
    if isinstance(model, QuantReg):
        return {"q": results.q, "max_iter": 10 * _ITERATIONS}
    if isinstance(model, RegressionModel):
        return {}
    if isinstance(model, RLM):
        own = getattr(results, "fit_options", {})
        return {"scale_est": own.get("scale_est", "mad"), "maxiter": _ITERATIONS}
    if not _may_separate(model):
        return {}
    start = {"start_params": np.array(results.params).ravel("F"), "maxiter": _ITERATIONS}
    if isinstance(model, GLM):
        return start
    if isinstance(model, HurdleCountModel):  # It would give both its parts the same start.
        del start["start_params"]
    method = getattr(results, "mle_settings", {}).get("optimizer", "newton")
    return start | {"disp": False, "method": method if method == "newton" else "bfgs"}


def _may_separate(model: Any) -> bool:
    linear = isinstance(model, RegressionModel | RLM | MixedLM)
    return not (linear or type(model).__module__.startswith("statsmodels.multivariate"))


def _parameters(results: Any) -> np.ndarray:
    """As the adapters order them, with an ordinal model's cuts themselves."""
    model, every = results.model, np.asarray(results.params, dtype=float).ravel("F")
    if not isinstance(model, OrderedModel):
        return every
    return np.r_[every[: model.exog.shape[1]], model.transform_threshold_params(every)[1:-1]]


def _variances(results: Any) -> np.ndarray:
    """The parameters' model-based variances, which grow without end under separation."""
    if isinstance(results.model, PHReg):
        return np.diag(np.linalg.pinv(-results.model.hessian(results.params), 1e-30))
    naive = getattr(results, "cov_naive", None)
    vcov = results.normalized_cov_params if naive is None else naive
    return np.full(np.size(results.params), np.nan) if vcov is None else np.diag(vcov)


def _nullities(model: Any, rows: np.ndarray) -> list[int]:
    matrices = (getattr(model, name, None) for name in _MATRICES)
    own = [np.asarray(matrix)[rows] for matrix in matrices if matrix is not None]
    # In these models something outside the coefficients takes the place of an intercept.
    ones = np.ones((len(rows), int(isinstance(model, PHReg | OrderedModel))))
    return [null_space(np.hstack([ones, matrix])).nullity for matrix in own]


def _loses_a_class(model: Any, rows: np.ndarray) -> bool:
    has_classes = isinstance(model, MNLogit | OrderedModel)
    return has_classes and len(np.unique(model.endog[rows])) < len(np.unique(model.endog))


def _unfitted(structure: Any) -> Any:
    """A copy of a working correlation that is not tied to its model."""
    fresh = copy.deepcopy(structure, {id(structure.model): None})
    fresh.cov_adjust = []
    return fresh


def _components(spec: Any, groups: np.ndarray) -> Any:
    """A mixed model's variance components for some of its groups."""
    names, matrices = (
        [[own[g] for g in groups] for own in part] for part in (spec.colnames, spec.mats)
    )
    return VCSpec(spec.names, names, matrices) if spec.names else None


def _irreproducible(model: Any) -> UnsupportedError:
    return UnsupportedError(
        f"bootstrap cannot reproduce this {type(model).__name__} fit from its own rows, so it "
        "cannot refit it. If the fit stopped short, refit with more iterations. Else use "
        "lsm.simulate, or refit it yourself and pass the coefficients to lsm.from_draws."
    )
