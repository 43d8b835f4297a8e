"""The mean of a prediction over the random effects of a new group.

The effects are written as a function of independent standard normal deviates z. The mean E[f(z)] is
then a weighted sum of f at fixed points: Gauss-Hermite points in up to four dimensions, and
quasi-random points in more. JAX can differentiate that sum, so standard errors follow from it.
"""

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

# A function from deviates of shape (rows, dimensions) to a value, or to several, for each row.
DeviateFunction = Callable[[Array], Array]

# By the number of dimensions: the Gauss-Hermite points in each, from the coarsest rule up.
_HERMITE_POINTS = {1: (32, 64, 128, 256), 2: (16, 32, 64), 3: (8, 12, 16), 4: (6, 8)}
# Points beyond this many SDs have no weight to speak of, and could overflow an exponential.
_FARTHEST_POINT = 20.0
_QUASI_RANDOM_POINTS = 4096
# Relative errors: one small enough to stop refining, one worth a note, and one that is refused.
_NEGLIGIBLE_ERROR = 1e-7
_NOTED_ERROR = 1e-5
_HOPELESS_ERROR = 0.05
# A rule's error is measured on this many of the posterior draws, and of the fitted rows.
_PROBED_DRAWS = 16
_PROBED_ROWS = 64


@dataclasses.dataclass(frozen=True, eq=False)
class QuadratureRule:
    """A quadrature rule for the mean response over independent standard normal deviates.

    Attributes:
        dimensions: The number of deviates.
        points: The points, of shape (points, dimensions). They may instead have one column, and
            then lie along each row's gradient in the deviates. That is exact if the deviates enter
            only through one linear predictor, since a sum of normals is one normal.
        weights: The weight of each point. They add up to 1.
        transforms: The link, and then any transformation of the response. Their inverses take the
            function's values to the response scale.
    """

    dimensions: int
    points: np.ndarray
    weights: np.ndarray
    transforms: tuple[Transform, ...]

    def mean(self, function: DeviateFunction, count: int, at_once: int = 16) -> Array:
        """Return each row's mean response, which is the sum over points z of weight * h(f(z)).

        Args:
            function: The prediction f, on the linear scale. h undoes `transforms`.
            count: The number of rows that it predicts.
            at_once: How many points to evaluate together, which bounds the memory.
        """
        directions: Array = jnp.ones((count, self.dimensions))
        dtype = directions.dtype
        lies_along_gradient = self.points.shape[1] < self.dimensions
        if lies_along_gradient:
            directions = _unit_gradients(function, count, self.dimensions)

        def response_at(point: Array) -> Array:
            values = function(directions * point)
            for transform in self.transforms:
                values = transform.inverse(values)
            return values

        def add_batch(total: jax.Array, batch: tuple[Array, Array]) -> tuple[jax.Array, None]:
            batch_points, batch_weights = batch
            responses = jax.vmap(response_at)(batch_points)
            return total + jnp.tensordot(batch_weights, responses, axes=1), None

        # Points of weight 0 fill the last batch.
        batch_size = min(at_once, len(self.weights))
        padding = -len(self.weights) % batch_size
        points = np.pad(self.points, [(0, padding), (0, 0)], constant_values=1.0).astype(dtype)
        weights = np.pad(self.weights, (0, padding)).reshape(-1, batch_size).astype(dtype)
        zeros = jnp.zeros(jax.eval_shape(response_at, points[0]).shape, dtype)
        total, _ = jax.lax.scan(add_batch, zeros, (points.reshape(*weights.shape, -1), weights))
        return total


def _unit_gradients(function: DeviateFunction, row_count: int, dimensions: int) -> Array:
    """Return each row's gradient in the deviates at 0, with length 1, of shape (rows, dimensions).

    A row with several outcomes takes the gradient of its steepest. A flat row gets zeros.
    """

    def at_common_deviates(z: Array) -> Array:
        return function(jnp.broadcast_to(z, (row_count, dimensions)))

    jacobian = jax.jacfwd(at_common_deviates)(jnp.zeros(dimensions))
    # The mean is stationary in the direction, so a trend needs no second derivative.
    gradients = jax.lax.stop_gradient(jacobian).reshape(row_count, -1, dimensions)
    steepness = jnp.abs(gradients).max(axis=2)
    is_steepest = jax.nn.one_hot(steepness.argmax(axis=1), steepness.shape[1])
    steepest = (gradients * is_steepest[..., None]).sum(axis=1)
    # Scaling the largest entry to 1 first keeps the length from underflowing.
    steepest = steepest / jnp.where(steepness.any(axis=1), steepness.max(axis=1), 1)[:, None]
    return steepest / jnp.maximum(jnp.linalg.norm(steepest, axis=1, keepdims=True), 1)


def _gauss_hermite_rules(dimensions: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the points and weights of ever finer product rules for the standard normal."""
    for point_count in _HERMITE_POINTS[dimensions]:
        points, weights = scipy.special.roots_hermitenorm(point_count)
        near_points = np.flatnonzero(np.abs(points) < _FARTHEST_POINT)
        cells = np.array(list(itertools.product(near_points, repeat=dimensions)))
        yield points[cells], (weights / weights.sum())[cells].prod(axis=1)


def _quasi_random_rules(dimensions: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield two fixed sets of antithetic Sobol points, whose difference measures the error."""
    from scipy.stats import qmc

    for seed in (0, 1):
        uniforms = qmc.Sobol(dimensions, seed=seed).random(_QUASI_RANDOM_POINTS // 2)
        # Half of Sobol's resolution keeps every point off 0, whose normal quantile is infinite.
        half = scipy.special.ndtri(uniforms + 2**-31)
        yield np.concatenate([half, -half]), np.full(_QUASI_RANDOM_POINTS, 1 / _QUASI_RANDOM_POINTS)


def sample_positions(count: int, most: int = _PROBED_ROWS) -> np.ndarray:
    """Return a sorted sample of at most `most` positions below `count`, the same at each call."""
    sample = np.random.default_rng(0).choice(count, min(count, most), replace=False)
    return np.sort(sample)


def choose_rule(
    at_draw: Callable[[Array], DeviateFunction],
    uncertainty: Wald | Draws,
    shape: tuple[int, int],
    transforms: Sequence[Transform | None],
) -> tuple[QuadratureRule, tuple[str, ...]]:
    """Choose the coarsest rule whose means agree with those of the next finer one.

    Args:
        at_draw: It takes a vector of parameters, and returns the predictions in some of the fitted
            rows as a function of the deviates.
        uncertainty: The parameters' estimate or draws, at which the rules are compared.
        shape: The number of those rows, and the number of deviates.
        transforms: The link and the transformation of the response. Either may be None.

    Returns:
        The rule, and a note on its error if that could matter.
    """
    row_count, dimensions = shape
    thetas = _probed_parameters(uncertainty)

    def at_each_theta(summary: Callable[[DeviateFunction], Array]) -> np.ndarray:
        with float64():
            return np.asarray(jax_function(jax.vmap(lambda theta: summary(at_draw(theta))))(thetas))

    rule_dimensions = dimensions
    if dimensions > 1:
        compare = functools.partial(_with_and_without_projection, shape=shape)
        values, projected = at_each_theta(compare).swapaxes(0, 1)
        if np.allclose(values, projected, rtol=1e-9, atol=1e-11 * np.abs(values).max()):
            rule_dimensions = 1
    is_sampled = rule_dimensions not in _HERMITE_POINTS
    make_rules = _quasi_random_rules if is_sampled else _gauss_hermite_rules
    present_transforms = tuple(transform for transform in transforms if transform is not None)
    rules = [
        QuadratureRule(dimensions, points, weights, present_transforms)
        for points, weights in make_rules(rule_dimensions)
    ]

    # The means are computed lazily, so that a fine rule costs nothing unless it is needed.
    means = (at_each_theta(functools.partial(r.mean, count=row_count, at_once=512)) for r in rules)
    for rule, (coarse_means, fine_means) in zip(rules, itertools.pairwise(means), strict=False):
        errors = _relative_errors(coarse_means, fine_means)
        if errors.max() < _NEGLIGIBLE_ERROR and not is_sampled:
            return rule, ()
    if not np.isfinite(errors).all() or np.median(errors) > _HOPELESS_ERROR:
        raise LsmjaxError(
            "The mean over new groups does not settle as the integral is refined. It may not "
            "exist, as under an inverse link, or with Student t effects under a log link. "
            "Leave integrate= out."
        )
    if not is_sampled and errors.max() <= _NOTED_ERROR:
        return rules[-1], ()
    method = f"{_QUASI_RANDOM_POINTS} fixed quasi-random points" if is_sampled else "quadrature"
    note = f"The integral uses {method}; its relative error is about {errors.max():.1g}"
    if uncertainty.has_draws:
        note += " in a draw"
    return rules[-1], (note,)


def _probed_parameters(uncertainty: Wald | Draws) -> np.ndarray:
    """Return a fit's estimate, or a few of a posterior's draws, of shape (vectors, parameters)."""
    if isinstance(uncertainty, Wald):
        return uncertainty.coef[None]
    positions = sample_positions(uncertainty.count, _PROBED_DRAWS)
    return np.concatenate([uncertainty.source[i : i + 1] for i in positions], dtype=float)


def _with_and_without_projection(function: DeviateFunction, shape: tuple[int, int]) -> Array:
    """Stack a function's values at random deviates, and at their projections on its gradient.

    The two agree if the deviates enter through one linear combination. `shape` is the deviates'.
    """
    deviates = np.random.default_rng(0).normal(size=shape)
    directions = _unit_gradients(function, *shape)
    projections = directions * (directions * deviates).sum(axis=1, keepdims=True)
    return jnp.stack([function(deviates), function(projections)])


@np.errstate(all="ignore")
def _relative_errors(coarse_means: np.ndarray, fine_means: np.ndarray) -> np.ndarray:
    """Return the largest gap between two rules' means, relative to the largest mean.

    The first axis of each is the parameter vectors, and the result has one entry for each. Means
    that are not finite give a huge or infinite error.
    """
    vector_count = len(fine_means)
    gaps = np.abs(coarse_means - fine_means).reshape(vector_count, -1).max(axis=1)
    sizes = np.abs(fine_means).reshape(vector_count, -1).max(axis=1)
    return np.nan_to_num(np.where(gaps == 0, 0, gaps / sizes), nan=np.inf)


def is_nested_in(index: np.ndarray, codes: np.ndarray) -> bool:
    """Tell whether one grouping is nested in another, as plots are in blocks.

    Args:
        index: Each row's group in the finer grouping, numbered from 0.
        codes: Each row's group in the coarser one. Rows that share an index must share a code.
    """
    code_of_index = np.zeros(index.max() + 1, dtype=codes.dtype)
    code_of_index[index] = codes
    return bool((code_of_index[index] == codes).all())


def residual_sd_draws(model: Model) -> np.ndarray | None:
    """Return the draws of a posterior's residual SD, of shape (chains, draws), to integrate over.

    The result is None if there is no such SD, or if the scale is linear, so that the mean response
    does not depend on it.
    """
    is_linear_scale = model.link is None and model.tran is None
    if model.sigma is None or is_linear_scale:
        return None
    draws = model.uncertainty
    assert isinstance(draws, Draws)
    return np.broadcast_to(model.sigma.value, draws.count).reshape(draws.chains, -1)
