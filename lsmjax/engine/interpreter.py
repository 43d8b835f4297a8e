"""Running a JAX function without compiling it: JAX traces it, and NumPy evaluates the trace.

This serves what only JAX can do, which is to take derivatives and to run users' own functions.

A trace is a *jaxpr*: a list of *equations*, each of which applies one *primitive*, such as `add` or
`gather`, to some variables. A variable's `aval` holds its shape and dtype. A *rule* is a NumPy
function that does what a primitive does. *Work* is counted in NumPy's operations on single numbers,
and decides when compiling would pay after all.
"""

import contextvars
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal
from jax.lax import DotAlgorithm, DotAlgorithmPreset

from lsmjax.engine.arrays import Tree, is_traced, namespace
from lsmjax.engine.backend import check_backend_is_usable
from lsmjax.engine.control_flow import scan
from lsmjax.engine.devices import outside_traces
from lsmjax.engine.dispatch import (
    CALL_WORK,
    jit_full_precision,
    shape_signature,
    should_compile,
    to_host,
)
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.options import current_options
from lsmjax.engine.primitives import RULES, Rule

P = ParamSpec("P")
T = TypeVar("T")

# The primitives that only call another jaxpr, each with the parameter that holds it.
_CALLED_JAXPR_PARAMETER = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
# These take NumPy about five times as long as arithmetic does.
_SLOW_PRIMITIVES = {
    "exp", "expm1", "log", "log1p", "pow", "logistic", "tanh", "erf", "erfc", "erf_inv",
}  # fmt: skip

_tracing_for_numpy = contextvars.ContextVar("tracing_for_numpy", default=False)


def jax_function(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a JAX function of pytrees, so that a small call need not wait for compilation.

    Given any JAX array, the function is simply called. Given NumPy arrays, which must be passed by
    position, it returns NumPy arrays in the precision in force. Like `jax.jit`, it traces the
    function once for each set of shapes. NumPy evaluates that trace, until so much work has been
    done that compiling pays.
    """
    jitted: Callable[..., T] = jit_full_precision(function)

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        if namespace(args) is not np:
            return function(*args, **kwargs)
        if kwargs:
            raise TypeError(f"Give {function.__name__} its arguments by position.")
        arrays = jax.tree.map(np.asarray, args)
        if current_options().compile != "always":
            translation = _translate(function, shape_signature(arrays), jax.enable_x64.value)
            program = translation.program
            if program is not None and not should_compile(function, arrays, program.work):
                return translation.output_structure.unflatten(_evaluate(program, arrays))
            if current_options().compile == "never":
                raise LsmjaxError(
                    f"This model's JAX function uses {translation.obstacle}, which only runs "
                    "compiled. Use lsm.options(compile='auto')."
                )
            check_backend_is_usable(f"The operation {translation.obstacle} in this JAX function")
        with outside_traces():
            return to_host(jitted(*arrays))

    return run


def is_tracing_for_numpy() -> bool:
    """Tell whether NumPy will evaluate the trace under way, so that tuning for XLA cannot pay."""
    return _tracing_for_numpy.get()


def trace_copying_constants(function: Callable[..., Tree], *arguments: Tree) -> tuple[Any, Tree]:
    """Trace a function into a jaxpr that is safe to keep, because it has copies of its constants.

    While any trace holds its view of a NumPy array, JAX reuses that view at every precision. A
    float64 view of a user's array would therefore make their own float32 code fail.

    Returns:
        The closed jaxpr, and a pytree of the outputs' shapes and dtypes.
    """

    # JAX caches the trace for as long as the traced function lives, so it gets a temporary one.
    def temporary_function(*tracers: Tree) -> Tree:
        return function(*tracers)

    closed_jaxpr, output_shapes = jax.make_jaxpr(temporary_function, return_shape=True)(*arguments)
    constants = [_copy_unless_jax(constant) for constant in closed_jaxpr.consts]
    return closed_jaxpr.replace(consts=constants), output_shapes


def _copy_unless_jax(constant: Any) -> Any:
    if isinstance(constant, jax.Array):
        return constant
    return np.array(constant)


class _NoRuleError(Exception):
    """The trace holds something that only JAX can run. The one argument names it."""


class _NumpyProgram:
    """A jaxpr as a list of NumPy steps, without the equations that no output needs.

    Attributes:
        invars: The jaxpr's input variables.
        outvars: Its output variables.
        work: What one call costs NumPy.
    """

    def __init__(self, maybe_closed_jaxpr: Any) -> None:
        jaxpr = getattr(maybe_closed_jaxpr, "jaxpr", maybe_closed_jaxpr)
        constants = getattr(maybe_closed_jaxpr, "consts", ())
        if is_traced(constants):
            raise _NoRuleError("a traced constant")
        self.invars = jaxpr.invars
        self.outvars = jaxpr.outvars
        self.work = 0.0
        self._constants = {
            variable: _conform(constant, variable)
            for variable, constant in zip(jaxpr.constvars, constants, strict=True)
        }

        # Each step has a rule, its equation, and the variables that no later step reads.
        self._steps: list[tuple[Rule, Any, list[Any]]] = []
        needed_later = _without_literals(jaxpr.outvars)
        for equation in reversed(jaxpr.eqns):
            if needed_later.isdisjoint(equation.outvars):
                continue
            operands = _without_literals(equation.invars)
            rule, work = _translate_equation(equation)
            self._steps.append((rule, equation, list(operands - needed_later)))
            self.work += work
            needed_later |= operands
        self._steps.reverse()

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        """Return the jaxpr's outputs, freeing each intermediate array after its last use."""
        values = self._constants | dict(zip(self.invars, arguments, strict=True))

        def read(variable: Any) -> np.ndarray:
            if isinstance(variable, Literal):
                return _conform(variable.val, variable)
            return values[variable]

        for rule, equation, finished_variables in self._steps:
            results = rule(*map(read, equation.invars))
            if not equation.primitive.multiple_results:
                results = [results]
            for variable, result in zip(equation.outvars, results, strict=True):
                values[variable] = _conform(result, variable)
            for variable in finished_variables:
                del values[variable]
        return list(map(read, self.outvars))


class _NumpyTranslation(NamedTuple):
    """The outcome of translating a JAX function into NumPy steps.

    Attributes:
        program: The steps, or None if only JAX can run the function.
        output_structure: The pytree structure of the outputs, if there is a program.
        obstacle: The operation that NumPy cannot run, if there is no program.
    """

    program: _NumpyProgram | None
    output_structure: Any = None
    obstacle: str = ""


@functools.lru_cache(maxsize=256)
def _translate(
    function: Callable[..., Tree], signature: tuple[Any, ...], x64_enabled: bool
) -> _NumpyTranslation:
    """Trace a function, and translate the trace into NumPy steps.

    Args:
        function: A JAX function of pytrees.
        signature: The arguments' pytree structure, and then the (shape, dtype) of each leaf.
        x64_enabled: The precision in force. It only keeps the cached traces apart.
    """
    structure, *leaf_types = signature
    arguments = structure.unflatten(jax.ShapeDtypeStruct(*leaf_type) for leaf_type in leaf_types)
    context = contextvars.copy_context()
    context.run(_tracing_for_numpy.set, True)
    with outside_traces():
        jaxpr, output_shapes = context.run(trace_copying_constants, function, *arguments)
    try:
        return _NumpyTranslation(_NumpyProgram(jaxpr), jax.tree.structure(output_shapes))
    except _NoRuleError as error:
        return _NumpyTranslation(program=None, obstacle=str(error))


def _evaluate(program: _NumpyProgram, arguments: Tree) -> list[np.ndarray]:
    """Run a program on a pytree of NumPy arrays, and return its outputs as fresh arrays."""
    with np.errstate(all="ignore"):
        leaves = map(_conform, jax.tree.leaves(arguments), program.invars)
        return [np.array(output) for output in program(*leaves)]


def _without_literals(variables: Sequence[Any]) -> set[Any]:
    return {variable for variable in variables if not isinstance(variable, Literal)}


def _conform(value: Any, variable: Any) -> np.ndarray:
    """Return a value as a NumPy array with the dtype and the shape of a jaxpr's variable."""
    array = np.asarray(value, variable.aval.dtype)
    if array.shape == variable.aval.shape:
        return array
    return np.broadcast_to(array, variable.aval.shape)


def _translate_equation(equation: Any) -> tuple[Rule, float]:
    """Translate one equation into NumPy, or raise `_NoRuleError`.

    Returns:
        A function of the equation's operands, and the work of calling it.
    """
    name = equation.primitive.name
    parameters = equation.params
    avals = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if not all(map(_is_real_array, avals)):
        raise _NoRuleError(name)

    if name in _CALLED_JAXPR_PARAMETER:
        program = _NumpyProgram(parameters[_CALLED_JAXPR_PARAMETER[name]])
        return program, program.work
    if name == "cond" and parameters.get("branches_platforms") is None:
        return _translate_cond(equation)
    if name == "scan" and parameters["length"]:
        return _translate_scan(equation)

    if name not in RULES or _is_beyond_its_rule(name, parameters, avals):
        raise _NoRuleError(name)
    if not _rule_accepts(name, len(equation.invars), tuple(parameters)):
        raise _NoRuleError(name)

    work_per_number = 10 if name in _SLOW_PRIMITIVES else 2
    largest_size = max(math.prod(aval.shape) for aval in avals)
    work = 2 * CALL_WORK + work_per_number * largest_size
    return functools.partial(RULES[name], **parameters), work


def _is_beyond_its_rule(name: str, parameters: dict[str, Any], avals: Sequence[Any]) -> bool:
    """Tell whether an equation is a rare form of its primitive, which is left to JAX.

    Args:
        name: The primitive's name.
        parameters: The equation's parameters.
        avals: The shapes and dtypes of its operands, and then of its results.
    """
    if name in ("scatter", "scatter-add"):
        array, indices = avals[:2]
        # XLA's own check of the bounds may overflow if the indices' dtype cannot span the array.
        has_short_indices = max(array.shape, default=0) > np.iinfo(indices.dtype).max
        # `.at[].apply` is a scatter with a function.
        applies_function = name == "scatter" and parameters["update_jaxpr"] is not None
        return bool(has_short_indices or applies_function)
    if name == "bitcast_convert_type":
        return avals[0].shape != avals[1].shape
    if name == "dot_general":
        *operand_kinds, result_kind = (aval.dtype.kind for aval in avals)
        rounds_to_integers = "f" in operand_kinds and result_kind != "f"
        names_an_algorithm = isinstance(parameters["precision"], DotAlgorithm | DotAlgorithmPreset)
        return rounds_to_integers or names_an_algorithm
    return False


def _is_real_array(aval: Any) -> bool:
    """Tell whether a variable holds Booleans, integers or floats of 32 bits or more.

    XLA works on shorter floats in a wider type, and rounds them back at points of its own choice.
    """
    dtype: Any = getattr(aval, "dtype", None)
    kind = getattr(dtype, "kind", None)
    return kind in ("b", "i", "u") or (kind == "f" and dtype.itemsize >= 4)


@functools.cache
def _rule_accepts(name: str, operand_count: int, parameter_names: tuple[str, ...]) -> bool:
    """Tell whether a rule takes what its primitive is given, in this version of JAX."""
    try:
        inspect.signature(RULES[name]).bind(*range(operand_count), **dict.fromkeys(parameter_names))
    except TypeError:
        return False
    return True


def _translate_cond(equation: Any) -> tuple[Rule, float]:
    """Return the NumPy function for a `cond` equation, and the work of its costliest branch."""
    branches = [_NumpyProgram(branch) for branch in equation.params["branches"]]

    def run_branch(index: np.ndarray, *operands: np.ndarray) -> list[np.ndarray]:
        return branches[int(index)](*operands)

    return run_branch, max(branch.work for branch in branches)


def _translate_scan(equation: Any) -> tuple[Rule, float]:
    """Return the NumPy function for a `scan` equation, and the work of all its steps.

    The operands are constants, then the carry, then the arrays that are scanned. The results are
    the carry, then the stacked outputs. Scanned and stacked arrays are those that have one more
    axis outside the body than inside it.
    """
    body = _NumpyProgram(equation.params["jaxpr"])
    length = equation.params["length"]
    direction = -1 if equation.params["reverse"] else 1
    carry_count = _count_equal_ndim(equation.outvars, body.outvars)
    first_scanned = _count_equal_ndim(equation.invars, body.invars)
    first_carry = first_scanned - carry_count

    def run_scan(*operands: np.ndarray) -> list[np.ndarray]:
        constants = operands[:first_carry]
        initial_carry = list(operands[first_carry:first_scanned])
        scanned_arrays = operands[first_scanned:]

        def step(carry: list[np.ndarray], index: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
            items = (array[index, ...] for array in scanned_arrays)
            results = body(*constants, *carry, *items)
            return results[:carry_count], results[carry_count:]

        final_carry, stacks = scan(np, step, initial_carry, np.arange(length)[::direction])
        return [*final_carry, *(stack[::direction] for stack in stacks)]

    return run_scan, body.work * length


def _count_equal_ndim(outer_variables: Sequence[Any], inner_variables: Sequence[Any]) -> int:
    pairs = zip(outer_variables, inner_variables, strict=True)
    return sum(outer.aval.ndim == inner.aval.ndim for outer, inner in pairs)
