"""Running a JAX function without compiling it: JAX traces it, and NumPy evaluates the trace.

This serves what only JAX can do, which is to take derivatives and to run users' own functions.
"""

import contextvars
import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal

from lsmjax.engine.arrays import Tree, is_traced, namespace
from lsmjax.engine.devices import outside_traces
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.flow import scan
from lsmjax.engine.options import current
from lsmjax.engine.primitives import RULES, Rule
from lsmjax.engine.running import CALL, compiled, compiles, shapes_of, to_host

P = ParamSpec("P")
T = TypeVar("T")

# Primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {
    **dict.fromkeys(("jit", "remat2"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
}
# These take NumPy about five times as long as arithmetic does.
_SLOW = {"exp", "expm1", "log", "log1p", "pow", "logistic", "tanh", "erf", "erfc", "erf_inv"}
_for_numpy = contextvars.ContextVar("for_numpy", default=False)


def is_for_numpy() -> bool:
    """Whether NumPy is to evaluate the trace under way, so that no form tuned for XLA can pay."""
    return _for_numpy.get()


class _NoRuleError(Exception):
    """The trace holds an operation that only JAX can run."""


class _Program:
    """A jaxpr as steps of NumPy, without those that no output needs."""

    def __init__(self, closed: Any) -> None:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        if is_traced(consts):
            raise _NoRuleError("a traced constant")
        self.invars, self.outvars, self.work = jaxpr.invars, jaxpr.outvars, 0.0
        self._known = {v: _typed(c, v) for v, c in zip(jaxpr.constvars, consts, strict=True)}
        self._steps: list[tuple[Rule, Any, list[Any]]] = []
        live = {var for var in jaxpr.outvars if not isinstance(var, Literal)}
        for equation in reversed(jaxpr.eqns):
            if live.isdisjoint(equation.outvars):
                continue
            used = {var for var in equation.invars if not isinstance(var, Literal)}
            rule, work = _rule(equation)
            self._steps.append((rule, equation, list(used - live)))
            self.work += work
            live |= used
        self._steps.reverse()

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        values = self._known | dict(zip(self.invars, arguments, strict=True))

        def read(var: Any) -> np.ndarray:
            return _typed(var.val, var) if isinstance(var, Literal) else values[var]

        for rule, equation, finished in self._steps:
            results = rule(*map(read, equation.invars))
            results = results if equation.primitive.multiple_results else [results]
            for var, result in zip(equation.outvars, results, strict=True):
                values[var] = _typed(result, var)
            for var in finished:
                del values[var]
        return list(map(read, self.outvars))


def _typed(value: Any, var: Any) -> np.ndarray:
    array = np.asarray(value, var.aval.dtype)
    return array if array.shape == var.aval.shape else np.broadcast_to(array, var.aval.shape)


def _rule(equation: Any) -> tuple[Rule, float]:
    """The NumPy form of one equation, and its work."""
    name, parameters = equation.primitive.name, equation.params
    avals = [var.aval for var in (*equation.invars, *equation.outvars)]
    if not all(getattr(getattr(aval, "dtype", None), "kind", "V") in "biuf" for aval in avals):
        raise _NoRuleError(name)
    if name in _CALLS:
        program = _Program(parameters[_CALLS[name]])
        return program, program.work
    if name == "cond" and parameters.get("branches_platforms") is None:
        branches = [_Program(branch) for branch in parameters["branches"]]
        work = max(branch.work for branch in branches)
        return lambda index, *operands: branches[int(index)](*operands), work
    if name == "scan" and parameters["length"]:
        body = _Program(parameters["jaxpr"])
        return _scan(equation, body), body.work * parameters["length"]
    # `.at[].apply` is a scatter with a function; a bit cast may change an array's shape.
    unusual = (name == "scatter" and parameters["update_jaxpr"] is not None) or (
        name == "bitcast_convert_type" and avals[0].shape != avals[1].shape
    )
    if name not in RULES or unusual or not _takes(name, len(equation.invars), tuple(parameters)):
        raise _NoRuleError(name)
    work = 2 * CALL + (10 if name in _SLOW else 2) * max(math.prod(aval.shape) for aval in avals)
    return functools.partial(RULES[name], **parameters), work


@functools.cache
def _takes(name: str, operands: int, parameters: tuple[str, ...]) -> bool:
    """Whether a rule still fits its primitive, in whichever version of JAX this is."""
    try:
        inspect.signature(RULES[name]).bind(*range(operands), **dict.fromkeys(parameters))
    except TypeError:
        return False
    return True


def _scan(equation: Any, body: _Program) -> Rule:
    def unscanned(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    # The operands are constants, then the carry, then what is scanned, which has one more axis.
    carried, whole = (
        unscanned(equation.outvars, body.outvars),
        unscanned(equation.invars, body.invars),
    )
    length, order = equation.params["length"], -1 if equation.params["reverse"] else 1

    def run(*operands: np.ndarray) -> list[np.ndarray]:
        def step(carry: list[np.ndarray], index: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
            items = (operand[index, ...] for operand in operands[whole:])
            results = body(*operands[: whole - carried], *carry, *items)
            return results[:carried], results[carried:]

        first = list(operands[whole - carried : whole])
        last, stacks = scan(np, step, first, np.arange(length)[::order])
        return [*last, *(stack[::order] for stack in stacks)]

    return run


def own_trace(function: Callable[..., Tree], *arguments: Tree) -> tuple[Any, Tree]:
    """A jaxpr that may be kept, and the shapes of its outputs.

    While any trace holds its view of a NumPy array, JAX reuses that view at every precision. A
    float64 one would make a user's own float32 code fail, so the constants are copied. JAX's cache
    of the trace ends with the wrapper.
    """
    closed, outputs = jax.make_jaxpr(lambda *own: function(*own), return_shape=True)(*arguments)
    consts = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
    return closed.replace(consts=consts), outputs


@functools.lru_cache(maxsize=256)
def _traced(
    function: Callable[..., Tree], shapes: tuple[Any, ...], x64: bool
) -> tuple[_Program | str, Any]:
    """The program, or the operation that prevents one; and the structure of the outputs."""
    structure, *leaves = shapes
    arguments = structure.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in leaves)
    context = contextvars.copy_context()
    context.run(_for_numpy.set, True)
    with outside_traces():
        jaxpr, outputs = context.run(own_trace, function, *arguments)
    try:
        return _Program(jaxpr), jax.tree.structure(outputs)
    except _NoRuleError as error:
        return str(error), None


def jax_function(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a JAX function of pytrees, so that a small call need not wait for compilation.

    Given any JAX array, it is simply called. Given NumPy arrays it gives NumPy arrays, in the
    precision in force. Like `jax.jit`, it traces the function once for each set of shapes.
    """
    jitted: Callable[..., T] = compiled(function)

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        if namespace(args) is not np:
            return function(*args, **kwargs)
        if kwargs:
            raise TypeError(f"Give {function.__name__} its arguments by position.")
        arrays = jax.tree.map(np.asarray, args)
        if current().compile != "always":
            program, outputs = _traced(function, shapes_of(arrays), jax.enable_x64.value)
            if isinstance(program, _Program) and not compiles(function, arrays, program.work):
                leaves = map(_typed, jax.tree.leaves(arrays), program.invars)
                with np.errstate(all="ignore"):
                    return outputs.unflatten(map(np.array, program(*leaves)))
            if current().compile == "never":
                raise LsmjaxError(
                    f"This model's JAX function uses {program}, which only runs compiled. Use "
                    "lsm.options(compile='auto')."
                )
        with outside_traces():
            return to_host(jitted(*arrays))

    return run
