"""What PyMC's random variables say of themselves: their families, parameters and means."""

from collections.abc import Callable, Sequence

import pytensor.tensor as pt
from pymc.distributions.moments.means import _mean
from pymc.exceptions import UndefinedMomentException
from pytensor.tensor.type_other import NoneConst

from lsmjax.extend import LsmjaxError
from lsmjax_adapters.pymc.variables import Variable

# The keys of these three tables are the names of PyTensor's operations.

# Our name for each family of responses that needs more than "discrete" or "continuous".
_RESPONSE_FAMILIES = {
    "normal": "normal",
    "lognormal": "log-normal",
    "binomial": "binomial",
    "bernoulli": "Bernoulli",
    "categorical": "categorical",
}
# The priors from which a new group can be drawn: our name for each, and our parameters from its.
_PRIOR_FAMILIES: dict[str, tuple[str, Callable[..., Sequence[Variable]]]] = {
    "normal": ("normal", lambda loc, scale: (loc, scale)),
    "multivariate_normal": ("multivariate normal", lambda loc, cov: (loc, pt.linalg.cholesky(cov))),
    "lognormal": ("log-normal", lambda loc, scale: (loc, scale)),
    "studentt": ("Student t", lambda df, loc, scale: (loc, scale, df)),
    "laplace": ("Laplace", lambda loc, scale: (loc, scale)),
    "logistic": ("logistic", lambda loc, scale: (loc, scale)),
    "halfnormal": ("half-normal", lambda _, scale: (scale,)),
    "exponential": ("exponential", lambda scale: (scale,)),
    "gamma": ("gamma", lambda shape, scale: (shape, scale)),
    "beta": ("beta", lambda first, second: (first, second)),
}
# How many of our parameters describe a response: its location, and a scale that is a normal SD.
_RESPONSE_PARAMETER_COUNTS = {
    "normal": 2,
    "lognormal": 2,
    "studentt": 1,
    "laplace": 1,
    "logistic": 1,
}
# How the class names begin of the priors that tie each entry to its neighbours.
_LINKING_PRIORS = ("RandomWalk", "AutoRegressive", "CAR", "ICAR", "GARCH", "EulerMaruyama")


def _operation_name(variable: Variable) -> str:
    """Return the name of a random variable's operation, with one spelling for Student's t."""
    name = getattr(variable.owner.op, "name", None) or ""
    if name in ("t", "StudentT"):
        return "studentt"
    return name


def _operation_parameters(variable: Variable) -> list[Variable]:
    return list(variable.owner.op.dist_params(variable.owner))


def read_response(observed: Variable) -> tuple[str, list[Variable]]:
    """Read the distribution of an observed variable.

    Returns:
        Our name for its family; and its location followed by its scale, as far as it has them.
    """
    name = _operation_name(observed)
    default_family = "continuous" if observed.dtype.startswith("f") else "discrete"
    family = _RESPONSE_FAMILIES.get(name, default_family)
    if name not in _RESPONSE_PARAMETER_COUNTS:
        return family, []
    _, convert_parameters = _PRIOR_FAMILIES[name]
    parameters = list(convert_parameters(*_operation_parameters(observed)))
    return family, parameters[: _RESPONSE_PARAMETER_COUNTS[name]]


def read_prior(latent: Variable) -> tuple[str, Sequence[Variable] | None]:
    """Read the distribution of a latent.

    Returns:
        Our name for its family and our parameters, if a new group can be drawn from it. Otherwise
        PyMC's name for it, and None.
    """
    name = _operation_name(latent)
    if name not in _PRIOR_FAMILIES:
        return type(latent.owner.op).__name__.removesuffix("RV"), None
    family, convert_parameters = _PRIOR_FAMILIES[name]
    return family, convert_parameters(*_operation_parameters(latent))


def links_entries(family: str) -> bool:
    """Return whether a family of priors ties each entry to its neighbours."""
    return family.startswith(_LINKING_PRIORS)


def response_mean(observed: Variable, name: str) -> Variable:
    """Return an observed variable's mean, or the probabilities of its classes.

    The result is not broadcast to the fitted size. `name` is the variable's, for the error.
    """
    if _operation_name(observed) in ("normal", "categorical"):
        return _operation_parameters(observed)[0]
    try:
        return _mean_without_size(observed)
    except (NotImplementedError, UndefinedMomentException) as error:
        raise LsmjaxError(
            f"PyMC knows no mean for {name!r} ({error}). Record the quantity that you want with "
            "pm.Deterministic, and name it in var=."
        ) from error


def _mean_without_size(variable: Variable) -> Variable:
    """Return PyMC's formula for a random variable's mean, as if it had been given no size."""
    node = variable.owner
    # A mixture's operands are a generator, the weights, and then one component or several.
    is_mixture_of_several = type(node.op).__name__.endswith("MixtureRV") and len(node.inputs) > 3
    if is_mixture_of_several:
        _, weights, *components = node.inputs
        return sum(
            weights[..., position] * _mean_without_size(component)
            for position, component in enumerate(components)
        )
    size = node.op.size_param(node) if hasattr(node.op, "size_param") else None
    operands = [NoneConst if operand is size else operand for operand in node.inputs]
    return _mean(node.op, variable, *operands)
