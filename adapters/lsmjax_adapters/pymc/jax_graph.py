"""Computing part of a PyMC model in JAX, leaving the model and JAX's settings as they were."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable, mode
from pytensor.graph import FunctionGraph, ancestors, clone_replace, rewrite_graph
from pytensor.scalar.math import Erfcx

from lsmjax.extend import Array, overriding, silenced_warnings
from lsmjax_adapters.pymc.variables import Variable

# The rewrites that regroup sums and products, or fuse operations. The first would merge an exposure
# with other numbers, and the second would hide an erfcx.
_REGROUPING_REWRITES = (
    *("local_add_canonizer", "local_mul_canonizer", "local_greedy_distributor"),
    *("add_mul_fusion", "fusion"),
)
# From here on, five terms of its asymptotic series give erfcx to 1e-12.
_LARGE_ERFCX_ARGUMENT = 25.0


class SubstitutedGraph:
    """A model's graph, with arrays in place of its latents and its data.

    First `rebuild` each variable that is needed, and then `compute` them all at once. Latents are
    replaced on their own scale, and not as the model's value variables, which are unconstrained.
    """

    def __init__(self, arrays: Mapping[Variable, Array], constants: Mapping[Variable, Any]) -> None:
        """Prepare the substitutions.

        Args:
            arrays: Arrays, which JAX may be tracing, to put in place of some variables.
            constants: Numbers that must be known when the graph is built, such as sizes.
        """
        self._input_arrays: dict[Variable, Array] = {}
        self._substitutes: dict[Variable, Variable] = {}
        for variable, array in arrays.items():
            self._substitutes[variable] = self._add_input(variable, array)
        for variable, value in constants.items():
            self._substitutes[variable] = pt.constant(value, dtype=variable.dtype)

    def _add_input(self, variable: Variable, array: Array) -> Variable:
        """Return a new input that stands for a variable, and keep the array that it will get."""
        # A column of integers may be given for floats, and `inputs=` may give the reverse.
        if array.dtype.kind == "f" or variable.dtype.startswith("float"):
            dtype = "float64"
        elif variable.dtype == "bool":
            dtype = "bool"
        else:
            dtype = "int64"
        if array.dtype != dtype:
            array = jnp.asarray(array).astype(dtype)
        tensor = pt.tensor(dtype=dtype, shape=variable.type.shape)
        self._input_arrays[tensor] = array
        if not _has_named_dims(variable):
            return tensor
        xtensor = importlib.import_module("pytensor.xtensor")
        return xtensor.as_xtensor(tensor, dims=variable.type.dims)

    def substitute(self, variable: Variable, replacement: Variable) -> None:
        """Put another of the model's variables, rebuilt, in place of one, wherever that is read."""
        (self._substitutes[variable],) = clone_replace(
            [replacement], self._substitutes, rebuild_strict=False
        )

    def rebuild(self, variable: Variable) -> Variable:
        """Return a copy of a variable in terms of the arrays. A latent becomes its own array."""
        if variable in self._substitutes:
            return _as_plain_tensor(self._substitutes[variable])
        return self.rebuild_distribution(variable)

    def rebuild_distribution(self, variable: Variable) -> Variable:
        """Return a copy of a variable with its operands in terms of the arrays, but not itself.

        A random variable thus stays one, and its parameters can be read.
        """
        substitutes = {old: new for old, new in self._substitutes.items() if old is not variable}
        (rebuilt,) = clone_replace([variable], substitutes, rebuild_strict=False)
        return _as_plain_tensor(rebuilt)

    def stand_in(self, variable: Variable, number: Array) -> Variable:
        """Return a variable filled with a number, which broadcasts as one that is unknown would."""
        scalar = pt.scalar(dtype="float64")
        self._input_arrays[scalar] = jnp.asarray(number, float)
        return pt.full([length or 1 for length in variable.type.shape], scalar)

    def compute(self, tree: Any) -> Any:
        """Return a pytree of rebuilt variables with a JAX array in place of each."""
        outputs, structure = jax.tree.flatten(tree)
        outputs = [pt.as_tensor(output) for output in outputs]
        input_arrays = dict(self._input_arrays)
        substitutes = {}
        for variable in ancestors(outputs):
            if isinstance(variable, SharedVariable):
                substitutes[variable] = pt.constant(variable.get_value())
            elif _is_constant_float_array(variable):
                # PyTensor would fold what the model does to this array, and so hide it.
                substitutes[variable] = variable.type()
                input_arrays[substitutes[variable]] = np.array(variable.data)
        outputs = clone_replace(outputs, substitutes, rebuild_strict=False)
        function = _convert_to_jax(FunctionGraph(list(input_arrays), outputs, clone=True))
        return jax.tree.unflatten(structure, map(jnp.asarray, function(*input_arrays.values())))


def _is_constant_float_array(variable: Variable) -> bool:
    if not isinstance(variable, pt.TensorConstant):
        return False
    return variable.dtype == "float64" and variable.data.size > 1


def _has_named_dims(variable: Variable) -> bool:
    """Return whether a variable comes from `pymc.dims`, whose tensors have named dimensions."""
    return hasattr(variable.type, "dims")


def _as_plain_tensor(variable: Variable) -> Variable:
    if not _has_named_dims(variable):
        return variable
    return rewrite_graph(variable.values, include=("lower_xtensor", "canonicalize"))


def _convert_to_jax(graph: FunctionGraph) -> Callable[..., Any]:
    """Rewrite a PyTensor graph in place for JAX, and return it as a JAX function."""
    jax_funcify = _import_converter()
    # Folding constants needs no C compiler, which would take seconds.
    with (
        overriding(type(pytensor.config), "cxx", ""),
        jax.ensure_compile_time_eval(),
        # JAX cannot raise under a trace, and PyTensor warns of each assertion that it skips.
        silenced_warnings(starting_with="Skipping"),
    ):
        mode.JAX.excluding(*_REGROUPING_REWRITES).optimizer.rewrite(graph)
        _spell_out_erfcx(graph)
        return jax_funcify(graph)


def _spell_out_erfcx(graph: FunctionGraph) -> None:
    """Write each erfcx(x) as exp(x^2) erfc(x), or by its asymptotic series if x is large.

    An ordered probit uses that function, and PyMC 5 converts it only with TensorFlow Probability.
    """
    for node in graph.toposort():
        if not isinstance(getattr(node.op, "scalar_op", None), Erfcx):
            continue
        (x,) = node.inputs
        # Each branch gets only the values at which it is finite.
        small = pt.minimum(x, _LARGE_ERFCX_ARGUMENT)
        large = pt.maximum(x, _LARGE_ERFCX_ARGUMENT)
        ratio = 1 / (2 * large**2)
        series = 1 - ratio * (1 - 3 * ratio * (1 - 5 * ratio * (1 - 7 * ratio)))
        erfcx = pt.switch(
            x < _LARGE_ERFCX_ARGUMENT,
            pt.exp(small**2) * pt.erfc(small),
            series / (large * np.sqrt(np.pi)),
        )
        graph.replace(node.outputs[0], pt.cast(erfcx, node.outputs[0].dtype))


def _import_converter() -> Callable[..., Any]:
    """Import PyTensor's converter to JAX, without letting it set JAX's x64 flag as it loads.

    Importing `pymc.sampling.jax` instead would change still more.
    """
    update = jax.config.update

    def update_unless_x64(name: str, value: object) -> None:
        if name != "jax_enable_x64":
            update(name, value)

    with overriding(type(jax.config), "update", update_unless_x64):
        return importlib.import_module("pytensor.link.jax.dispatch").jax_funcify
