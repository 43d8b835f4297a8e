"""The mean of a function over a new group's effects, given as standard normal numbers."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.interpreter import jax_function
from lsmjax.engine.precision import float64
from lsmjax.model.model import Model
from lsmjax.transforms.transform import Transform
from lsmjax.uncertainty.draws import Draws
from lsmjax.uncertainty.wald import Wald

# From deviates of shape (rows, dimensions) to a value, or to several, for each row.
OfDeviates = Callable[[Array], Array]
# Gauss-Hermite points in each dimension, from the coarsest rule to the finest.
_POINTS = {1: (32, 64, 128, 256), 2: (16, 32, 64), 3: (8, 12, 16), 4: (6, 8)}
_SAMPLED, _FARTHEST = 4096, 20.0
_ENOUGH, _WORTH_A_NOTE, _HOPELESS = 1e-7, 1e-5, 0.05
_PROBED_DRAWS, _PROBED_ROWS = 16, 64
RESIDUAL_TAKEN = "The residual is integrated out too"
RESIDUAL_LEFT = (
    "The residual is not integrated out, for want of one normal SD on this scale, so these are "
    "not means of the untransformed response"
)


@dataclasses.dataclass(frozen=True, eq=False)
class Rule:
    """Points and weights.

    Attributes:
        dimensions: The number of deviates.
        points: Of shape (points, dimensions). With one column, they lie along each row's gradient,
            which is exact if the deviates only enter through one linear predictor.
        undone: The transformations between the function and the response, the link first.
    """

    dimensions: int
    points: np.ndarray
    weights: np.ndarray
    undone: tuple[Transform, ...]

    def mean(self, function: OfDeviates, count: int, at_once: int = 16) -> Array:
        """The mean of the response in each of `count` rows, from so many points at a time."""
        along = self.points.shape[1] < self.dimensions
        ones = jnp.ones((count, self.dimensions))
        direction = _steepest(function, count, self.dimensions) if along else ones

        def at(point: Array) -> Array:
            values = function(direction * point)
            for transform in self.undone:
                values = transform.inverse(values)
            return values

        def add(total: jax.Array, batch: tuple[Array, Array]) -> tuple[jax.Array, None]:
            return total + jnp.tensordot(batch[1], jax.vmap(at)(batch[0]), 1), None

        at_once = min(at_once, len(self.weights))
        extra = -len(self.weights) % at_once
        points = np.pad(self.points, [(0, extra), (0, 0)], constant_values=1.0).astype(ones.dtype)
        weights = np.pad(self.weights, (0, extra)).reshape(-1, at_once).astype(ones.dtype)
        start = jnp.zeros(jax.eval_shape(at, points[0]).shape, ones.dtype)
        return jax.lax.scan(add, start, (points.reshape(*weights.shape, -1), weights))[0]


def _steepest(function: OfDeviates, count: int, dimensions: int) -> Array:
    """Each row's gradient in the deviates, with length 1."""
    slopes = jax.jacfwd(lambda z: function(jnp.broadcast_to(z, (count, dimensions))))
    # The mean is stationary in the direction, so a trend needs no second derivative.
    gradients = jax.lax.stop_gradient(slopes(jnp.zeros(dimensions))).reshape(count, -1, dimensions)
    largest = jnp.abs(gradients).max(axis=2)
    best = (gradients * jax.nn.one_hot(largest.argmax(axis=1), largest.shape[1])[..., None]).sum(1)
    best = best / jnp.where(largest.any(axis=1), largest.max(axis=1), 1)[:, None]
    return best / jnp.maximum(jnp.linalg.norm(best, axis=1, keepdims=True), 1)


def _rules(dimensions: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for count in _POINTS.get(dimensions, ()):
        points, weights = scipy.special.roots_hermitenorm(count)
        kept = np.flatnonzero(np.abs(points) < _FARTHEST)
        cells = np.array(list(itertools.product(kept, repeat=dimensions)))
        yield points[cells], (weights / weights.sum())[cells].prod(axis=1)
    for seed in () if dimensions in _POINTS else (0, 1):
        from scipy.stats import qmc

        half = scipy.special.ndtri(qmc.Sobol(dimensions, seed=seed).random(_SAMPLED // 2) + 2**-31)
        yield np.concatenate([half, -half]), np.full(_SAMPLED, 1 / _SAMPLED)


def spread_out(count: int, most: int = _PROBED_ROWS) -> np.ndarray:
    """Some of `count` positions, the same each time."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def choose_rule(
    at_draw: Callable[[Array], OfDeviates],
    uncertainty: Wald | Draws,
    shape: tuple[int, int],
    undone: Sequence[Transform | None],
) -> tuple[Rule, tuple[str, ...]]:
    """The coarsest rule that agrees with the next, and a note if its error could matter.

    Args:
        at_draw: From the parameters to the function on some fitted rows.
        uncertainty: That of the parameters.
        shape: The numbers of those rows, and of deviates.
        undone: The link and the transformation of the response.
    """
    count, dimensions = shape
    if isinstance(uncertainty, Wald):
        thetas, where = uncertainty.coef[None], ""
    else:
        probed, where = spread_out(uncertainty.count, _PROBED_DRAWS), " in a draw"
        thetas = np.concatenate([uncertainty.source[i : i + 1] for i in probed], dtype=float)
    transforms = tuple(transform for transform in undone if transform is not None)

    def probe(function: Callable[[OfDeviates], Array]) -> np.ndarray:
        with float64():
            return np.asarray(jax_function(jax.vmap(lambda t: function(at_draw(t))))(thetas))

    def off_the_gradient(function: OfDeviates) -> Array:
        z = np.random.default_rng(0).normal(size=(count, dimensions))
        direction = _steepest(function, count, dimensions)
        return jnp.stack([function(z), function(direction * (direction * z).sum(1, keepdims=True))])

    is_linear = dimensions == 1
    if not is_linear:
        whole, projected = probe(off_the_gradient).swapaxes(0, 1)
        is_linear = bool(np.allclose(whole, projected, rtol=1e-9, atol=1e-11 * np.abs(whole).max()))
    rules = [Rule(dimensions, *pair, transforms) for pair in _rules(1 if is_linear else dimensions)]
    means = (probe(functools.partial(r.mean, count=count, at_once=512)) for r in rules)
    for rule, (coarse, fine) in zip(rules, itertools.pairwise(means), strict=False):
        with np.errstate(all="ignore"):
            gaps, sizes = (np.abs(a).reshape(len(a), -1).max(axis=1) for a in (coarse - fine, fine))
            errors = np.nan_to_num(np.where(gaps == 0, 0, gaps / sizes), nan=np.inf)
        if errors.max() < _ENOUGH and rule.points.shape[1] in _POINTS:
            return rule, ()
    if not np.isfinite(errors).all() or np.median(errors) > _HOPELESS:
        raise LsmjaxError(
            "The mean over new groups does not settle as the integral is refined. It may not "
            "exist, as under an inverse link, or with Student t effects under a log link. "
            "Leave integrate= out."
        )
    sampled = rules[-1].points.shape[1] not in _POINTS
    method = f"{_SAMPLED} fixed quasi-random points" if sampled else "quadrature"
    note = f"The integral uses {method}; its relative error is about {errors.max():.1g}{where}"
    return rules[-1], (note,) if sampled or errors.max() > _WORTH_A_NOTE else ()


def refines(index: np.ndarray, codes: np.ndarray) -> bool:
    """Whether rows that share an index share a code."""
    met = np.zeros(index.max() + 1, dtype=codes.dtype)
    met[index] = codes
    return bool((met[index] == codes).all())


def residual_draws(model: Model) -> np.ndarray | None:
    """A posterior's residual SD, shaped (chain, draw), if the mean response depends on it."""
    if model.sigma is None or (model.link is None and model.tran is None):
        return None
    draws = model.uncertainty
    assert isinstance(draws, Draws)
    return np.broadcast_to(model.sigma.value, draws.count).reshape(draws.chains, -1)


def population_note(groups: Sequence[str]) -> str:
    """What a table of population means says of itself."""
    return (
        f"Population means: the effects of a new {' and a new '.join(groups)} are integrated out, "
        "on the response scale"
    )
