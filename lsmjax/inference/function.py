"""`function`: a result as a pure JAX function of the parameters and, if asked, of covariates."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from lsmjax.engine.arrays import Array, Numbers, namespace, pytree, static
from lsmjax.engine.batches import map_block, run_batch
from lsmjax.engine.errors import LsmjaxError, check_keywords, listing
from lsmjax.engine.flow import frozen
from lsmjax.engine.inputs import Inputs, following, sharded_alike
from lsmjax.engine.interpreter import jax_function
from lsmjax.engine.options import current
from lsmjax.engine.precision import cast
from lsmjax.estimand.chain import Chain
from lsmjax.estimand.estimand import Recipe
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.back_transform import BackTransform
from lsmjax.inference.batch_evaluation import Params, read_numbers
from lsmjax.model.nullspace import NullSpace

# No keyword can have this name, so no covariate in `over` does.
_PARAMETERS = "the parameter vector"


@pytree
class _RowSpace:
    """What a design of less than full rank determines, for rows that move with a covariate."""

    lengths: Array
    basis: Array
    tolerance: Numbers

    @classmethod
    def of(cls, space: NullSpace | None) -> "_RowSpace | None":
        if space is None or not space.nullity:
            return None
        return cls(space.lengths, space.basis, space.tolerance(current().estimability_tol))

    def holds(self, jacobian: Array) -> Array:
        xp = namespace(self, jacobian)
        rows, empty = jacobian[:, : len(self.lengths)], self.lengths == 0
        scaled = rows / xp.where(empty, xp.inf, self.lengths)
        tolerance = xp.maximum(self.tolerance, 100 * xp.finfo(rows.dtype).eps)
        leak, size = (xp.linalg.norm(part, axis=1) for part in (scaled @ self.basis, scaled))
        loose = xp.abs(rows * empty).max(axis=1)
        return (leak <= tolerance * size) & (loose <= tolerance * xp.abs(rows).max(axis=1))


@pytree
class _Plan:
    """A chain, or the recipe for one at each value of the covariates."""

    chain: Chain | None
    back: BackTransform
    estimable: Array
    space: _RowSpace | None = None
    recipe: Recipe | None = static(default=None)

    def __call__(self, item: dict[str, Array]) -> Array:
        xp, theta = namespace(self, item), item[_PARAMETERS]
        covariates = {name: value for name, value in item.items() if name != _PARAMETERS}
        chain: Any = cast(self.recipe(covariates), theta.dtype) if self.recipe else self.chain
        shown = self.estimable
        if self.space is not None:
            shown = shown & self.space.holds(frozen(chain.expansion(theta)[1]))
        # A row that is not shown may lie outside a transformation's domain.
        return xp.where(shown, self.back(xp.where(shown, chain(theta), 0.5)), xp.nan)


def as_function(analysis: Analysis, over: Sequence[str]) -> Callable[..., jax.Array]:
    """The function from parameters, and the covariates in `over`, to the rows' values."""
    estimand, parameters, back = analysis.estimand, analysis.estimates.parameters, analysis.back
    if back.sigma is not None and back.sigma.size > 1:
        raise LsmjaxError(
            "Each draw has its own sigma for bias_adjust. Call regrid() first, which makes sigma "
            "the last parameter, or set one with update(sigma=)."
        )
    estimability, width = estimand.estimability, len(parameters.names)
    plan = _Plan(estimand.chain, back, estimability.estimable())
    work = estimand.chain.work + width
    if over:
        space = _RowSpace.of(estimability.space)
        plan = _Plan(None, back, ~estimability.void, space, _traceable(estimand.recipe, over))
        work += sum(map(np.size, jax.tree.leaves(estimand.chain.base)))
        work *= 2 if space is None else width

    def function(params: Params, /, **covariates: ArrayLike) -> jax.Array:
        """The rows' values, of shape (*batch, rows). Parameters and covariates broadcast."""
        check_keywords(covariates, over)
        if absent := [name for name in over if name not in covariates]:
            raise LsmjaxError(f"Give a value for {listing(absent)}, as a keyword argument.")
        with following(params, covariates) as dtype:
            inputs = {n: (cast(read_numbers(v, n), dtype), 0) for n, v in covariates.items()}
            inputs[_PARAMETERS] = cast(analysis.estimates.flatten(params), dtype), 1

            def run(inputs: Inputs) -> Array:
                return run_batch(_values, cast(plan, dtype), inputs, work, "Values")

            return sharded_alike(run, inputs, dtype)

    return function


def _traceable(recipe: Recipe | None, over: Sequence[str]) -> Recipe:
    """Find now, and not on first use, what cannot be traced."""
    if recipe is None:
        raise LsmjaxError(
            "over= needs the model's grid, which this result does not have: it was unpickled "
            "or not made by lsmeans or lstrends. Make it again from the model."
        )
    with following() as dtype:
        jax.eval_shape(recipe, dict.fromkeys(over, np.ones((), dtype)))
    return recipe


@jax_function
def _values(plan: _Plan, items: dict[str, Array]) -> Array:
    return map_block(plan, items)
