"""Translating PyMC's random variables into lsmjax's distributions, which know their means.

The parameters of a translation are PyTensor variables, which `jax_graph.py` computes. A random
variable is known by the exact class of its operation, as a subclass may have any distribution.
PyMC's own formulas for means are not used, since several are wrong in PyMC 5.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.moments.means import _mean
from pymc.exceptions import UndefinedMomentException
from pytensor.graph import clone_replace
from pytensor.tensor.type_other import NoneConst

from lsmjax.tracing.likelihoods.distribution import Distribution
from lsmjax_adapters.pymc.variables import Variable, random_ancestors

ADVICE = (
    "Record the quantity that you want, such as the location, with pm.Deterministic, and name it "
    "in var=."
)


def _same(*parameters: Variable) -> Sequence[Variable]:
    return parameters


def _first(first: Variable, *others: Variable) -> Sequence[Variable]:
    return (first,)


# By the name of the operation's class: our name for its family, and our parameters from its own.
_FAMILIES: dict[str, tuple[str, Callable[..., Sequence[Variable]]]] = {
    "NormalRV": ("normal", _same),
    "LaplaceRV": ("Laplace", _same),
    "LogisticRV": ("logistic", _same),
    "StudentTRV": ("Student t", lambda df, loc, scale: (loc, scale, df)),
    "CauchyRV": ("Cauchy", _same),
    "GumbelRV": ("Gumbel", _same),
    "MoyalRV": ("Moyal", _same),
    "SkewNormalRV": ("skew normal", _same),
    "SkewStudentTRV": ("skew t", lambda a, b, loc, scale: (loc, scale, a, b)),
    "AsymmetricLaplaceRV": ("asymmetric Laplace", lambda rate, kappa, loc: (loc, rate, kappa)),
    "ExGaussianRV": ("ex-Gaussian", lambda loc, scale, nu: (loc, nu)),
    "LogNormalRV": ("log-normal", _same),
    "HalfNormalRV": ("half-normal", lambda loc, scale: (scale,)),
    "HalfStudentTRV": ("half t", lambda df, scale: (scale, df)),
    "HalfCauchyRV": ("half-Cauchy", _same),
    "ExponentialRV": ("exponential", _same),
    "GammaRV": ("gamma", _same),
    "InvGammaRV": ("inverse gamma", _same),
    "WeibullBetaRV": ("Weibull", _same),
    "ParetoRV": ("Pareto", _same),
    "WaldRV": ("Wald", lambda mean, shape, shift: (mean, shift)),
    "RiceRV": ("Rice", _same),
    "BetaRV": ("beta", _same),
    "PyMCBetaRV": ("beta", _same),
    "KumaraswamyRV": ("Kumaraswamy", _same),
    "UniformRV": ("uniform", _same),
    "DiscreteUniformRV": ("uniform", _same),
    "TriangularRV": ("triangular", _same),
    "DiracDeltaRV": ("point mass", _same),
    "VonMisesRV": ("circular", _first),
    "BernoulliRV": ("Bernoulli", _same),
    "BinomialRV": ("binomial", _same),
    "BetaBinomialRV": ("beta-binomial", _same),
    "PoissonRV": ("Poisson", _same),
    "NegBinomialRV": ("negative binomial", lambda n, p: (n * (1 - p) / p, n)),
    "GeometricRV": ("geometric", _same),
    "HyperGeometricRV": ("hypergeometric", _same),
    "CategoricalRV": ("categorical", _same),
    "MvNormalRV": ("multivariate normal", lambda loc, cov: (loc, pt.linalg.cholesky(cov))),
    "MvStudentTRV": ("multivariate t", lambda df, loc, scale: (loc, df)),
    "DirichletRV": ("Dirichlet", _same),
    "MultinomialRV": ("multinomial", _same),
    "DirichletMultinomialRV": ("Dirichlet-multinomial", _same),
}
# The other operations whose first parameter is their mean.
_OPERATIONS_BY_MEAN = ("MatrixNormalRV", "KroneckerNormalRV", "CARRV")
# The other operations for which PyMC's own mean is right.
_OPERATIONS_WITH_RIGHT_MEANS = ("PolyaGammaRV", "StickBreakingWeightsRV")
# Our kind of distribution for each function of one random variable, by its scalar operation's name.
_FUNCTION_KINDS = {"Exp": "exp", "Sigmoid": "sigmoid", "Softplus": "softplus", "Abs": "absolute"}
# How the class names begin of the priors that tie each entry to its neighbours.
_LINKING_PRIORS = ("RandomWalk", "AutoRegressive", "CAR", "ICAR", "GARCH", "EulerMaruyama")
# The transforms that only change how a latent is sampled, for each family of limited support. Any
# other transform of a latent restricts its values, and so changes its prior.
_HARMLESS_TRANSFORMS = {
    **dict.fromkeys(
        ("log-normal", "half-normal", "exponential", "gamma"), ("LogTransform", "LogExpM1")
    ),
    "beta": ("LogOddsTransform",),
}


def _is_library_class(cls: type) -> bool:
    return cls.__module__.startswith(("pymc.", "pytensor."))


def translate(variable: Variable) -> Distribution[Variable]:
    """Return lsmjax's description of a random variable's distribution. It may be `unknown`."""
    node = variable.owner
    operation = node.op
    class_name = type(operation).__name__
    unknown: Distribution[Variable] = Distribution(
        "unknown",
        label=class_name.removesuffix("RV").lstrip("_"),
        is_discrete=not variable.dtype.startswith("float"),
        event_ndim=getattr(operation, "ndim_supp", None) or 0,
    )

    def described(kind: str, parameters: Sequence[Variable], *parts: Any) -> Distribution[Variable]:
        return dataclasses.replace(unknown, kind=kind, parameters=tuple(parameters), parts=parts)

    if isinstance(operation, CustomSymbolicDistRV):
        return _translate_custom(variable, unknown)
    if class_name.startswith(("CustomDist", "DensityDist")):
        cause = "it is a CustomDist that was given no dist=, from which its mean could be found"
        return _with_registered_mean(variable, dataclasses.replace(unknown, cause=cause))
    if not _is_library_class(type(operation)) or class_name in _OPERATIONS_WITH_RIGHT_MEANS:
        return _with_registered_mean(variable, unknown)
    if class_name in _FAMILIES:
        family, convert_parameters = _FAMILIES[class_name]
        distribution = described(family, convert_parameters(*operation.dist_params(node)))
        return dataclasses.replace(distribution, mean=_direct_mean(distribution))
    if class_name in _OPERATIONS_BY_MEAN:
        return dataclasses.replace(unknown, mean=operation.dist_params(node)[0])
    match class_name:
        case "MinibatchRandomVariable":
            return translate(node.inputs[0])
        case "CensoredRV":
            uncensored, *limits = node.inputs
            return described("censored", limits, translate(uncensored))
        case "TruncatedNormalRV":
            loc, scale, *bounds = operation.dist_params(node)
            normal = Distribution("normal", (loc, scale), label="Normal")
            return described("truncated", bounds, normal)
        case "TruncatedRV":
            *base_operands, lower, upper = node.inputs
            base = operation.base_rv_op.make_node(*base_operands).default_output()
            return described("truncated", (lower, upper), translate(base))
        case "MixtureRV" | "MarginalMixtureRV" | "_HurdleRV":
            _, weights, *components = node.inputs
            parts = [translate(component) for component in components]
            if len(parts) == 1:
                return described("stacked mixture", [weights], *parts)
            if len(parts) == 2 and _is_always_zero(parts[0]):
                kind = "hurdle" if class_name == "_HurdleRV" else "zero-inflated"
                return described(kind, [weights[..., 0]], parts[1])
            return described("mixture", [weights], *parts)
    return unknown


def _constant_value(variable: Variable) -> float | None:
    """Return the one number that a variable holds, if it is a constant, and otherwise None."""
    try:
        return float(pt.get_underlying_scalar_constant_value(variable))
    except pt.exceptions.NotScalarConstantError:
        return None


def _is_always_zero(distribution: Distribution[Variable]) -> bool:
    return distribution.kind == "point mass" and _constant_value(distribution.parameters[0]) == 0


def _direct_mean(distribution: Distribution[Variable]) -> Variable | None:
    """Return the variable to take as a named family's mean in place of its formula, if any.

    That of a t with estimated df is its centre, as PyMC's usual priors allow less than 1 df. That
    of `Gamma(alpha, alpha / mu)` is mu, so that the predictors of alpha are not the mean's.
    """
    parameters = distribution.parameters
    is_t = distribution.kind in ("Student t", "multivariate t")
    if is_t and _constant_value(parameters[-1]) is None:
        return parameters[0]
    if distribution.kind != "gamma":
        return None
    shape, scale = parameters
    for rate in _operands(scale, "Reciprocal"):
        quotient = _operands(rate, "TrueDiv")
        if quotient and _without_new_axes(quotient[0]) is _without_new_axes(shape):
            return quotient[1]
    return None


def _without_new_axes(variable: Variable) -> Variable:
    while variable.owner is not None and getattr(variable.owner.op, "is_left_expand_dims", False):
        variable = variable.owner.inputs[0]
    return variable


def _operands(variable: Variable, scalar_operation: str) -> list[Variable]:
    """Return a variable's operands if it is the result of some elementwise operation, else none."""
    node = _without_new_axes(variable).owner
    if node is None or type(getattr(node.op, "scalar_op", None)).__name__ != scalar_operation:
        return []
    return list(node.inputs)


def _with_registered_mean(
    variable: Variable, unknown: Distribution[Variable]
) -> Distribution[Variable]:
    """Describe a variable by the mean that PyMC holds for its very class, if it holds one."""
    node = variable.owner
    if type(node.op) not in _mean.registry:
        return unknown
    # Without its size, the mean is not tied to the fitted number of rows.
    size = node.op.size_param(node) if hasattr(node.op, "size_param") else None
    operands = [NoneConst if operand is size else operand for operand in node.inputs]
    try:
        mean = _mean(node.op, variable, *operands)
    except (NotImplementedError, UndefinedMomentException):
        return unknown
    return dataclasses.replace(unknown, mean=mean)


def _translate_custom(
    variable: Variable, unknown: Distribution[Variable]
) -> Distribution[Variable]:
    """Describe a `pm.CustomDist(dist=...)`, by the expression that its function returned."""
    node = variable.owner
    # Latents that lack draws are hidden for now, so as not to pass for the expression's own noise.
    operands = [operand.type() if random_ancestors(operand) else operand for operand in node.inputs]
    by_inner_input = dict(zip(node.op.inner_inputs, operands, strict=True))
    if hasattr(node.op.fgraph, "bind"):  # From PyMC 6 on, the inner graph is frozen.
        outputs = node.op.fgraph.bind(by_inner_input)
    else:
        outputs = clone_replace(node.op.inner_outputs, by_inner_input, rebuild_strict=False)
    inner = _translate_expression(outputs[node.outputs.index(variable)], unknown)

    pairs = zip(operands, node.inputs, strict=True)
    hidden = {stand_in: operand for stand_in, operand in pairs if stand_in is not operand}
    if not hidden:
        return inner
    return jax.tree.map(lambda leaf: clone_replace(leaf, hidden, rebuild_strict=False), inner)


def _translate_expression(
    expression: Variable, unknown: Distribution[Variable]
) -> Distribution[Variable]:
    """Describe a function of one random variable, or return `unknown` with the cause."""
    random_variables = random_ancestors(expression)
    if expression in random_variables:
        inner = translate(expression)
        if any(map(random_ancestors, jax.tree.leaves(inner))):
            cause = f"its dist= gives a {inner.label} whose parameters are themselves random"
            return dataclasses.replace(unknown, cause=cause)
        return inner

    cause = "its dist= is no simple function of one random variable"
    if not random_variables:
        return dataclasses.replace(unknown, cause=cause)
    node = expression.owner
    name = type(getattr(node.op, "scalar_op", node.op)).__name__
    is_random = [bool(random_ancestors(operand)) for operand in node.inputs]
    if sum(is_random) > 1:
        return dataclasses.replace(unknown, cause=cause)
    position = is_random.index(True)
    part = _translate_expression(node.inputs[position], unknown)
    others = [*node.inputs[:position], *node.inputs[position + 1 :]]
    step = dataclasses.replace(unknown, parts=(part,))

    if name == "DimShuffle" and node.op.is_left_expand_dims:
        return part
    if name in _FUNCTION_KINDS:
        return dataclasses.replace(step, kind=_FUNCTION_KINDS[name])
    shift_and_multiplier = _affine_coefficients(name, position, others)
    if shift_and_multiplier is None:
        return dataclasses.replace(unknown, cause=f"{cause}: it applies {name}")
    parameters = tuple(pt.as_tensor(np.float64(0)) + number for number in shift_and_multiplier)
    return dataclasses.replace(step, kind="affine", parameters=parameters)


def _affine_coefficients(
    name: str, position: int, others: Sequence[Variable]
) -> tuple[Variable, Variable] | None:
    """Return the shift and the multiplier that an operation applies to an operand, if it is affine.

    Args:
        name: The name of the scalar operation.
        position: The position of that operand.
        others: The other operands.
    """
    match name, position:
        case "Add", _:
            return pt.add(*others), 1
        case "Sub", 0:
            return -others[0], 1
        case "Sub", 1:
            return others[0], -1
        case "Neg", _:
            return 0, -1
        case "Mul", _:
            return 0, pt.mul(*others)
        case "TrueDiv", 0:
            return 0, 1 / pt.cast(others[0], "float64")
    return None


def restricted_family(family: str, label: str, transform: Any) -> str | None:
    """Return what to call a prior that its transform restricts, or None if it does not.

    Args:
        family: Our name for the family of the prior.
        label: PyMC's name for it.
        transform: The transform under which the latent is sampled, if any.
    """
    # Those of `pymc.dims` have a prefix or a suffix.
    name = type(transform).__name__.replace("Dim", "")
    if transform is None or name in _HARMLESS_TRANSFORMS.get(family, ()):
        return None
    return f"a {label} that the transform {name} restricts"


def links_entries(family: str) -> bool:
    """Return whether a family of priors ties each entry to its neighbours."""
    return family.startswith(_LINKING_PRIORS)
