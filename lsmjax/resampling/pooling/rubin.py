"""One model from those of the imputed data sets."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lsmjax.model.model import Model
from lsmjax.model.rows import Rows
from lsmjax.resampling.pooling.df import BarnardRubinDf
from lsmjax.uncertainty.sigma import Sigma
from lsmjax.uncertainty.wald import Wald


def pooled_wald(fits: Sequence[Wald]) -> Wald:
    """Rubin's rules: the mean estimate, with the covariance within and between imputations."""
    estimates = np.array([fit.coef for fit in fits])
    within = np.mean([fit.vcov for fit in fits], axis=0)
    between = (1 + 1 / len(fits)) * np.atleast_2d(np.cov(estimates, rowvar=False))
    rule = BarnardRubinDf(within, between, tuple(fit.rule for fit in fits))
    return Wald(estimates.mean(axis=0), within + between, rule, gaps=fits[0].gaps)


def pooled_sigma(models: Sequence[Model]) -> Sigma | None:
    """The root of the mean residual variance, with the df that Rubin's rules give its log."""
    sigmas = [model.sigma for model in models if model.sigma is not None]
    if len(sigmas) < len(models):
        return None
    values, df = np.array([(sigma.value, sigma.df) for sigma in sigmas]).T
    value = float(np.sqrt(np.mean(values**2)))
    between = np.var(values, ddof=1) / value**2 if value else 0.0
    variance = float(np.mean(1 / (2 * df)) + (1 + 1 / len(sigmas)) * between)

    def mean(name: str) -> Any:
        known = [each for sigma in sigmas if (each := getattr(sigma, name)) is not None]
        return sum(known) / len(sigmas) if known else None

    others = {name: mean(name) for name in ("mean_weight", "between", "slopes")}
    return Sigma(
        value, 1 / (2 * variance) if variance else np.inf, groups=sigmas[0].groups, **others
    )


def pooled_rows(each: Sequence[Rows]) -> Rows:
    """The rows of all imputations, with weights that add up to those of one data set."""
    first = each[0]
    if all(_same_rows(first, rows) for rows in each[1:]):
        return first

    def stacked(name: str) -> np.ndarray | None:
        arrays = [getattr(rows, name) for rows in each]
        if all(own is None for own in arrays):
            return None
        return np.concatenate([np.ones(first.count) if own is None else own for own in arrays])

    predictors = {n: _end_to_end([rows.predictors[n] for rows in each]) for n in first.predictors}
    count, weights = first.count * len(each), stacked("weights")
    weights = (np.ones(count) if weights is None else weights) / len(each)
    return Rows(predictors, count, weights, stacked("offset"), stacked("frequency"))


def _end_to_end(each: Sequence[Any]) -> Any:
    """One predictor from its values in each imputation."""
    changes: dict[str, Any] = {"values": np.concatenate([predictor.values for predictor in each])}
    if getattr(each[0], "steps", None) is not None:
        changes["steps"] = _end_to_end([predictor.steps for predictor in each])
    if getattr(each[0], "source_columns", None):
        changes["source_columns"] = {
            name: _end_to_end([factor.source_columns[name] for factor in each])
            for name in each[0].source_columns
            if all(name in factor.source_columns for factor in each)
        }
    return dataclasses.replace(each[0], **changes)


def _same_rows(first: Rows, other: Rows) -> bool:
    def arrays(rows: Rows) -> Iterator[np.ndarray]:
        return map(np.asarray, [*rows.columns.values(), rows.weights, rows.offset, rows.frequency])

    return all(map(np.array_equal, arrays(first), arrays(other)))
