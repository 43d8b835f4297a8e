"""`function`: a result as a pure JAX function of the parameters and, if asked, of covariates.

A result's *chain* maps the parameters to its values on the linear scale. Its *recipe* builds that
chain again for other values of the covariates, which JAX may be tracing.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from lsmjax.engine.arrays import Array, Numbers, namespace, pytree, static_field
from lsmjax.engine.batches import map_over_block, run_batch
from lsmjax.engine.control_flow import stop_gradient
from lsmjax.engine.errors import LsmjaxError, check_keywords, listing
from lsmjax.engine.inputs import BatchInputs, caller_precision, shard_like_inputs
from lsmjax.engine.interpreter import jax_function
from lsmjax.engine.options import current_options
from lsmjax.engine.precision import cast_floats
from lsmjax.estimand.chain import Chain
from lsmjax.estimand.estimand import ChainBuilder
from lsmjax.estimand.stored_values import check_function_is_known
from lsmjax.inference.analysis import Analysis
from lsmjax.inference.back_transform import BackTransform
from lsmjax.inference.batch_evaluation import Params, read_numbers
from lsmjax.model.nullspace import NullSpace

# The key of the parameters among the inputs. No keyword can have this name, so no covariate does.
_PARAMETERS_KEY = "the parameter vector"


@pytree
class _EstimabilityTest:
    """A test of estimability that JAX can trace, for rows that move with a covariate.

    Attributes:
        column_lengths: The length of each column of the design, which is 0 for an empty one.
        null_basis: An orthonormal basis of the null space of the design, with its columns scaled to
            length 1, of shape (columns, vectors).
        tolerance: The share of a row's length that may lie in the null space.
    """

    column_lengths: Array
    null_basis: Array
    tolerance: Numbers

    @classmethod
    def of(cls, null_space: NullSpace | None) -> "_EstimabilityTest | None":
        """Return the test for a design, or None if the design has full rank."""
        if null_space is None or not null_space.nullity:
            return None
        tolerance = null_space.tolerance(current_options().estimability_tol)
        return cls(null_space.lengths, null_space.basis, tolerance)

    def is_estimable(self, jacobian: Array) -> Array:
        """Mark the Jacobian's rows that touch neither the null space nor an empty column."""
        xp = namespace(self, jacobian)
        rows = jacobian[:, : len(self.column_lengths)]
        is_empty = self.column_lengths == 0
        scaled_rows = rows / xp.where(is_empty, xp.inf, self.column_lengths)
        tolerance = xp.maximum(self.tolerance, 100 * xp.finfo(rows.dtype).eps)

        null_length = xp.linalg.norm(scaled_rows @ self.null_basis, axis=1)
        avoids_null_space = null_length <= tolerance * xp.linalg.norm(scaled_rows, axis=1)
        largest_in_empty = xp.abs(rows * is_empty).max(axis=1)
        avoids_empty_columns = largest_in_empty <= tolerance * xp.abs(rows).max(axis=1)
        return avoids_null_space & avoids_empty_columns


@pytree
class _RowFunction:
    """The rows' values on the scale shown, at one parameter vector and one value of each covariate.

    Attributes:
        chain: The map from the parameters to the linear scale; None if the covariates vary.
        back_transform: The map from there to the scale shown.
        may_be_estimable: A mask of the rows. Those outside it are NaN at any covariates.
        estimability_test: The further test at each value of the covariates, if one is needed.
        recipe: If the covariates vary, the function that builds the chain for their values.
    """

    chain: Chain | None
    back_transform: BackTransform
    may_be_estimable: Array
    estimability_test: _EstimabilityTest | None = None
    recipe: ChainBuilder | None = static_field(default=None)

    def __call__(self, item: dict[str, Array]) -> Array:
        """Evaluate the rows for one item of a batch: the parameters and covariates, by name."""
        xp = namespace(self, item)
        theta = item[_PARAMETERS_KEY]
        chain: Any = self.chain
        if self.recipe is not None:
            covariates = {name: value for name, value in item.items() if name != _PARAMETERS_KEY}
            chain = cast_floats(self.recipe(covariates), theta.dtype)
        is_estimable = self.may_be_estimable
        if self.estimability_test is not None:
            _, jacobian = chain.expansion(theta)
            is_estimable = is_estimable & self.estimability_test.is_estimable(
                stop_gradient(jacobian)
            )
        # A row that is not estimable may lie outside a transformation's domain.
        linear_values = xp.where(is_estimable, chain(theta), 0.5)
        return xp.where(is_estimable, self.back_transform(linear_values), xp.nan)


def as_function(analysis: Analysis, over: Sequence[str]) -> Callable[..., jax.Array]:
    """Return the rows' values as a function of the parameters and the covariates in `over`."""
    check_function_is_known(analysis.estimand.chain, "function()")
    row_function, work = _build_row_function(analysis, over)

    def function(params: Params, /, **covariates: ArrayLike) -> jax.Array:
        """Return the rows' values, of shape (*batch, rows). Parameters and covariates broadcast."""
        check_keywords(covariates, over)
        missing_names = [name for name in over if name not in covariates]
        if missing_names:
            raise LsmjaxError(f"Give a value for {listing(missing_names)}, as a keyword argument.")
        with caller_precision(params, covariates) as dtype:
            # Each array is paired with the number of its axes that are not the batch's.
            inputs = {
                name: (cast_floats(read_numbers(values, name), dtype), 0)
                for name, values in covariates.items()
            }
            inputs[_PARAMETERS_KEY] = (
                cast_floats(analysis.estimates.parameter_vector(params), dtype),
                1,
            )

            def run(inputs: BatchInputs) -> Array:
                return run_batch(
                    _evaluate_block, cast_floats(row_function, dtype), inputs, work, "Values"
                )

            return shard_like_inputs(run, inputs, dtype)

    return function


def _build_row_function(analysis: Analysis, over: Sequence[str]) -> tuple[_RowFunction, int]:
    """Return the function of one item of a batch, and about how many floats it holds at once."""
    estimand = analysis.estimand
    estimability = estimand.estimability
    back_transform = analysis.back_transform
    if back_transform.sigma is not None and back_transform.sigma.size > 1:
        raise LsmjaxError(
            "Each draw has its own sigma for bias_adjust. Call regrid() first, which makes sigma "
            "the last parameter, or set one with update(sigma=)."
        )
    width = analysis.estimates.width
    work = estimand.chain.work + width
    if not over:
        return _RowFunction(estimand.chain, back_transform, estimability.estimable()), work

    estimability_test = _EstimabilityTest.of(estimability.space)
    recipe = _require_traceable_recipe(estimand.recipe, over)
    # Each item builds the chain's arrays anew, and its Jacobian too if estimability is in doubt.
    work += sum(map(np.size, jax.tree.leaves(estimand.chain.base)))
    if estimability_test is None:
        work *= 2
    else:
        work *= width
    return _RowFunction(
        None, back_transform, ~estimability.is_unknown, estimability_test, recipe
    ), work


def _require_traceable_recipe(recipe: ChainBuilder | None, over: Sequence[str]) -> ChainBuilder:
    """Return the recipe after tracing it once, so that any error comes now and not on first use."""
    if recipe is None:
        raise LsmjaxError(
            "over= needs the model's grid, which this result does not have: it was unpickled "
            "or not made by lsmeans or lstrends. Make it again from the model."
        )
    with caller_precision() as dtype:
        jax.eval_shape(recipe, dict.fromkeys(over, np.ones((), dtype)))
    return recipe


@jax_function
def _evaluate_block(row_function: _RowFunction, items: dict[str, Array]) -> Array:
    return map_over_block(row_function, items)
