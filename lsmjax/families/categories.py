"""The modes of ordinal and multinomial models, whichever library fitted them."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, choose
from lsmjax.model.model import LinearPredictor, Model
from lsmjax.model.nullspace import null_space
from lsmjax.model.parameters import Parameters
from lsmjax.model.rows import Rows
from lsmjax.model.terms import Terms, intercept_terms
from lsmjax.transforms.named import make_tran
from lsmjax.transforms.transform import Transform
from lsmjax.uncertainty.draws import Draws
from lsmjax.uncertainty.wald import Wald

ORDINAL_MODES = ("latent", "linear.predictor", "cum.prob", "exc.prob", "prob", "mean.class")
MULTINOMIAL_MODES = ("prob", "latent")


@dataclasses.dataclass(frozen=True, eq=False)
class Mode:
    """What a model of categories predicts in one mode.

    Attributes:
        likelihood: The loadings of the linear predictors that the likelihood sees. They decide
            what is estimable, whatever the mode.
        constant_sum: As in `Model`.
    """

    predictor: LinearPredictor
    outcomes: Mapping[str, tuple[Hashable, ...]]
    link: Transform | None
    notes: tuple[str, ...]
    likelihood: np.ndarray
    constant_sum: bool = False

    def model(
        self,
        rows: Rows,
        parameters: Parameters,
        uncertainty: Wald | Draws,
        fixed: int | None = None,
    ) -> Model:
        """The whole model, with estimability decided from the rows' design.

        With `fixed`, only that many leading parameters need the design; priors determine the rest.
        """
        design = self.predictor.terms.matrix(rows.columns, rows.count)
        return Model(
            rows,
            self.predictor,
            parameters,
            uncertainty,
            link=self.link,
            null_space=null_space(design, self.likelihood[..., :fixed]),
            outcomes=self.outcomes,
            notes=self.notes,
            constant_sum=self.constant_sum,
        )


@dataclasses.dataclass(frozen=True)
class _OrdinalHead:
    """From each cut's linear predictor to the probabilities or the mean class."""

    link: Transform
    mode: str
    stopping: bool

    def __call__(self, linear: Array) -> Array:
        below = self.link.inverse(linear)
        if self.stopping:
            below = 1 - jnp.cumprod(1 - below, axis=-1)
        if self.mode == "cum.prob":
            return below
        if self.mode == "exc.prob":
            return 1 - below
        if self.mode == "mean.class":
            return 1 + jnp.sum(1 - below, axis=-1, keepdims=True)
        return jnp.diff(below, axis=-1, prepend=0.0, append=1.0)


@dataclasses.dataclass(frozen=True)
class _Softmax:
    def __call__(self, linear: Array) -> Array:
        return jax.nn.softmax(linear, axis=-1)


_SOFTMAX = _Softmax()


@dataclasses.dataclass(frozen=True, eq=False)
class Modes:
    """A call of `ordinal` or of `multinomial` that waits for its mode, as data to be stored."""

    ordered: bool
    arguments: tuple[object, ...]
    keywords: Mapping[str, object]

    def __call__(self, mode: str | None = None, rescale: Sequence[float] | None = None) -> Mode:
        function: Callable[..., Mode] = ordinal if self.ordered else multinomial
        return function(*self.arguments, **self.keywords, mode=mode, rescale=rescale)


def ordinal(
    terms: Terms,
    slopes: Sequence[int] | np.ndarray,
    cuts: Sequence[int] | np.ndarray,
    width: int,
    *,
    link: Transform,
    response: str,
    levels: Sequence[Hashable],
    mode: str | None = None,
    rescale: Sequence[float] | None = None,
    stopping: bool = False,
) -> Mode:
    """One mode of the model P(Y <= j) = F(cut_j - x'b - offset).

    Args:
        terms: The design x, without an intercept.
        slopes: The position in the parameter vector of each column's coefficient.
        cuts: The positions of the cuts themselves (not of their increments), lowest first.
        width: The length of the parameter vector.
        link: The link, whose inverse is F.
        response: The response's name.
        levels: Its levels, in order.
        mode: One of `ORDINAL_MODES`; by default `latent`, which is x'b less the mean cut.
        rescale: `(a, b)`, to report a + b * latent.
        stopping: Whether F gives P(Y = j | Y >= j) instead, as in a stopping-ratio model.
    """
    mode = choose("mode", "latent" if mode is None else mode, ORDINAL_MODES)
    shift, stretch = _rescaling(rescale, mode)
    count, columns = len(cuts), len(terms.names)
    if count != len(levels) - 1 or len(slopes) != columns:
        raise LsmjaxError(
            f"{count} cuts and {len(slopes)} slopes do not fit a response of {len(levels)} levels "
            f"and a design of {columns} columns. Drop the levels that no row has, and refit."
        )
    design = terms.beside(intercept_terms("(cut)"))
    loadings = np.zeros((count, columns + 1, width))
    loadings[:, np.arange(columns), np.asarray(slopes, dtype=int)] = -1
    loadings[np.arange(count), columns, np.asarray(cuts)] = 1
    if mode == "latent":
        latent = -stretch * loadings.mean(axis=0, keepdims=True)
        predictor = LinearPredictor(design, latent, np.array([shift]), np.array([stretch]))
        scaled = "" if rescale is None else f", rescaled to {shift:g} + {stretch:g} * latent"
        return Mode(predictor, {}, None, (f"Results are on the latent scale{scaled}",), loadings)

    between = tuple(f"{low}|{high}" for low, high in itertools.pairwise(levels))
    taken = any("cut" in term.variables for term in terms.terms)
    outcomes: dict[str, tuple[Hashable, ...]] = {"threshold" if taken else "cut": between}
    predictor = LinearPredictor(design, loadings, offset_weights=-np.ones(count))
    if mode == "linear.predictor":
        meaning = "stopping at each cut, once it is reached" if stopping else "lying below each cut"
        return Mode(
            predictor, outcomes, link, (f"The response is the chance of {meaning}",), loadings
        )
    predictor = dataclasses.replace(predictor, head=_OrdinalHead(link, mode, stopping))
    outcomes = {"prob": {response: tuple(levels)}, "mean.class": {}}.get(mode, outcomes)
    meaning = {
        "cum.prob": "probabilities of lying below each cut",
        "exc.prob": "probabilities of lying above each cut",
        "prob": f"probabilities of each level of {response}",
        "mean.class": f"mean classes, with the levels of {response} scored 1 to {len(levels)}",
    }[mode]
    return Mode(
        predictor, outcomes, None, (f"Predictions are {meaning}",), loadings, mode == "prob"
    )


def multinomial(
    terms: Terms,
    slopes: np.ndarray,
    width: int,
    *,
    response: str,
    levels: Sequence[Hashable],
    mode: str | None = None,
    rescale: None = None,
) -> Mode:
    """One mode of the model log(P(Y = j) / P(Y = first)) = x'b_j + offset.

    Args:
        terms: The design x, with its intercept.
        slopes: The position in the parameter vector of each coefficient, of shape
            (columns, levels - 1).
        width: The length of the parameter vector.
        response: The response's name.
        levels: Its levels, the baseline first.
        mode: `prob` (the default), or `latent`: log probabilities centred over the levels.
        rescale: Refused, with the reason.
    """
    if rescale is not None:
        raise LsmjaxError("rescale= applies to the latent scale of an ordinal model; leave it out.")
    mode = choose("mode", "prob" if mode is None else mode, MULTINOMIAL_MODES)
    slopes, count, columns = np.asarray(slopes), len(levels), len(terms.names)
    if slopes.shape != (columns, count - 1):
        raise LsmjaxError(
            f"Coefficients of shape {slopes.shape} do not fit a design of {columns} columns and a "
            f"response of {count} levels. Drop the levels that no row has, and refit."
        )
    loadings = np.zeros((count, columns, width))
    loadings[np.arange(1, count), np.arange(columns)[:, None], slopes] = 1
    shares = np.append(0.0, np.ones(count - 1))
    outcomes = {response: tuple(levels)}
    if mode == "prob":
        predictor = LinearPredictor(terms, loadings, offset_weights=shares, head=_SOFTMAX)
        note = f"Predictions are probabilities of each level of {response}"
        return Mode(predictor, outcomes, None, (note,), loadings[1:], True)
    centred = loadings - loadings.mean(axis=0)
    predictor = LinearPredictor(terms, centred, offset_weights=shares - shares.mean())
    note = (
        f"The response is each probability relative to the geometric mean over the levels of "
        f"{response}; mode='prob' gives probabilities"
    )
    return Mode(predictor, outcomes, make_tran("log"), (note,), loadings[1:], True)


def _rescaling(rescale: object, mode: str) -> tuple[float, float]:
    if rescale is None:
        return 0.0, 1.0
    if mode != "latent":
        raise LsmjaxError(f"rescale= applies to mode='latent' only, not {mode!r}; leave it out.")
    pair = list(rescale) if isinstance(rescale, tuple | list | np.ndarray) else []
    finite = all(isinstance(value, numbers.Real) and math.isfinite(value) for value in pair)
    if len(pair) != 2 or not finite or pair[1] == 0:
        raise LsmjaxError(
            f"rescale must be two finite numbers (a, b) with b not 0, for a + b * latent; got "
            f"{rescale!r}."
        )
    return float(pair[0]), float(pair[1])
