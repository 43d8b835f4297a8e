"""Joint F tests: Wald's, with the model's own rule for the df, and Hotelling's."""

from typing import NamedTuple

import numpy as np

from lsmjax.distributions.fisher import f_sf
from lsmjax.engine.dispatch import CALL_WORK, Kernel
from lsmjax.engine.errors import LsmjaxError, warn
from lsmjax.engine.padding import bucket_length, pad_edge
from lsmjax.engine.precision import float64
from lsmjax.inference.estimates import Estimates
from lsmjax.inference.wald.degenerate import MOST_UNSEEN
from lsmjax.inference.wald.hypotheses import Hypothesis
from lsmjax.uncertainty.gaps import Gaps
from lsmjax.uncertainty.wald import Wald

_f_sf = Kernel(
    f_sf,
    lambda statistic, *df: 1000 * (CALL_WORK + np.size(statistic)),
    lambda *columns: tuple(pad_edge(column, bucket_length(len(column))) for column in columns),
)


class JointTest(NamedTuple):
    """One test, and whether dependent or non-estimable rows were set aside."""

    df1: int
    df2: float
    statistic: float
    dependent: bool = False
    partial: bool = False


def f_test(hypothesis: Hypothesis, estimates: Estimates) -> JointTest:
    """Wald's statistic over its df, as the model's rule scales it."""
    wald, matrix = estimates.require_wald("A joint F test"), hypothesis.matrix
    count = len(matrix)
    df2 = statistic = np.nan
    if _has_test(matrix, wald):
        cov = wald.rule.joint_covariance(matrix, matrix @ wald.vcov @ matrix.T)
        chi_square = _chi_square(hypothesis, cov, wald)
        df2, scale = wald.rule.joint(matrix)
        df2 = df2 if hypothesis.frozen_df is None else hypothesis.frozen_df
        df2, statistic = float(min(df2, estimates.max_df)), scale * chi_square / count
    return JointTest(count, df2, statistic, hypothesis.dependent, hypothesis.partial)


def hotelling_test(hypothesis: Hypothesis, wald: Wald, df: float) -> JointTest:
    """Hotelling's T^2 as an F, for a covariance that is estimated as a whole on `df`."""
    matrix, count = hypothesis.matrix, len(hypothesis.matrix)
    df2 = statistic = np.nan
    if _has_test(matrix, wald):
        if not (df2 := df - count + 1) > 0:
            raise LsmjaxError(
                f"Hotelling's test across {count} values needs more than {count - 1} df, and "
                f"these contrasts have {df:.4g}. Test fewer levels at a time."
            )
        t_square = _chi_square(hypothesis, matrix @ wald.vcov @ matrix.T, wald)
        statistic = t_square / count * (1 - (count - 1) / df)
    return JointTest(count, df2, statistic, hypothesis.dependent, hypothesis.partial)


def joint_columns(tests: list[JointTest]) -> dict[str, np.ndarray]:
    """The table of some tests, with their p-values."""
    df1, df2, statistic = np.array([test[:3] for test in tests], dtype=float).reshape(-1, 3).T
    p = statistic
    if tests:
        with float64():
            p = np.array(_f_sf(statistic, df1, df2))[: len(tests)]
    return {"df1": df1.astype(int), "df2": df2, "statistic": statistic, "p_value": p}


def whitening(matrix: np.ndarray, cov: np.ndarray, wald: Wald) -> np.ndarray:
    """The combinations of some functions that are uncorrelated and of variance 1."""
    sd = np.sqrt(np.abs(np.diag(cov)))
    spread, axes = np.linalg.eigh(cov / np.outer(sd, sd)) if sd.all() else (sd * 0, cov)
    if spread[0] > 1e-13 * spread[-1]:
        shares = (axes / np.sqrt(spread)).T / sd
        white = shares @ matrix
        if wald.floor is None or np.linalg.eigvalsh(white @ wald.floor @ white.T)[-1] < 1:
            return shares
    state = "singular" if spread[0] > -1e-6 * spread[-1] else "not positive definite"
    raise LsmjaxError(
        f"The covariance of these {len(matrix)} functions is {state}, so they have no joint "
        f"test. {wald.cause}"
    )


def _chi_square(hypothesis: Hypothesis, cov: np.ndarray, wald: Wald) -> float:
    return float(((whitening(hypothesis.matrix, cov, wald) @ hypothesis.distance) ** 2).sum())


def _has_test(matrix: np.ndarray, wald: Wald) -> bool:
    if len(matrix) and _is_unseen(matrix, wald.gaps):
        warn(
            f"A joint test is left out, as the fit gives only a part of its variance. {wald.cause}"
        )
        return False
    return len(matrix) > 0


def _is_unseen(matrix: np.ndarray, gaps: Gaps | None) -> bool:
    """Whether a sandwich misses most of the error of some combination of the rows."""
    if gaps is None or gaps.reference is None or gaps.unseen is None:
        return False
    rows = matrix[:, : len(gaps.unseen)]
    length = np.sqrt((rows @ gaps.reference * rows).sum(axis=1))
    rows = rows / np.where(length > 0, length, 1)[:, None]
    excess = rows @ (gaps.unseen - MOST_UNSEEN * gaps.reference) @ rows.T
    return bool(np.linalg.eigvalsh(excess)[-1] > 1e-8)
