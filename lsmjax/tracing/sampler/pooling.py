"""Finding a model's random effects: the arrays of latents whose distribution is estimated.

Such an array is *pooled*, as its entries inform one another. A model says so in one of three ways.

- Centred: the prior depends on other latents, as in `effect ~ Normal(0, tau)`.
- Non-centred: effects about zero are multiplied by a latent scale, as in `tau * raw_effect`, or by
  a latent square matrix, which is a root of their covariance.
- By a factor or a potential, which ties the effects to a latent scale.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from lsmjax.tracing.graph import Node, ancestors, fitted_value
from lsmjax.tracing.sampler.density_terms import find_prior_terms
from lsmjax.tracing.sampler.sites import LatentPrior, Sites
from lsmjax.tracing.uses import RESHAPING

# Primitives that are linear in their operand, so that effects about zero stay about zero.
_LINEAR = RESHAPING | {"gather", "cumsum", "dynamic_slice", "neg", "pad", "rev"}
_PRODUCTS = ("mul", "dot_general", "div")
# Primitives that make a scale of an unbounded latent. Softplus is a `custom_jvp_call`.
_MAKE_POSITIVE = ("exp", "abs", "sqrt", "rsqrt", "custom_jvp_call")
# The families whose first parameter is their centre.
_LOCATION_FAMILIES = ("normal", "multivariate normal", "Laplace", "logistic", "Student t")


class PooledLatents(NamedTuple):
    """The latents of a model's hierarchy.

    Attributes:
        effects: The names of the arrays whose distribution is estimated.
        scales: The names of the latents that give their spread.
    """

    effects: frozenset[str]
    scales: frozenset[str]


def find_pooled_latents(sites: Sites[Node], row_count: int) -> PooledLatents:
    """Return the random effects of a model, traced on `row_count` rows, and their scales."""
    bounded = {name for name, prior in sites.priors.items() if prior.is_bounded}
    array_priors = {name: prior for name, prior in sites.priors.items() if prior.is_array}
    effects: set[str] = set()
    scales: set[str] = set()

    for name, prior in array_priors.items():
        parents = {parent for parameter in prior.parameters for parent in parameter.latents}
        if parents:
            effects.add(name)
            scales |= parents & bounded

    for term in find_prior_terms(sites, row_count):
        hyperparameters = (term.partners & bounded) | (term.partners - sites.value.latents)
        if hyperparameters:
            effects.add(term.latent)
            scales |= hyperparameters & bounded

    # A non-centred effect may be scaled on its way to the value, or on its way to another's prior.
    prior_parameters = [node for prior in array_priors.values() for node in prior.parameters]
    raw_effects: dict[Node, frozenset[str]] = {}
    for node in ancestors([sites.value, *prior_parameters]):
        in_operands = [raw_effects[operand] for operand in node.inputs]
        raw_effects[node] = _raw_effects_in(node, in_operands, array_priors)
        if node.kind not in _PRODUCTS:
            continue
        for multiplied, multiplier in zip(in_operands, reversed(node.inputs), strict=True):
            if not (multiplied and multiplier.latents - multiplied):
                continue
            is_square = multiplier.shape[:1] * 2 == multiplier.shape
            is_covariance_root = node.kind == "dot_general" and is_square
            if is_covariance_root or _is_scale(multiplier, bounded, row_count):
                effects |= multiplied
                scales |= multiplier.latents
    return PooledLatents(frozenset(effects), frozenset(scales - effects))


def _raw_effects_in(
    node: Node,
    in_operands: Sequence[frozenset[str]],
    array_priors: Mapping[str, LatentPrior[Node]],
) -> frozenset[str]:
    """Return the arrays of latents about zero that a node carries on, through linear operations.

    Args:
        node: Any node.
        in_operands: The answer for each of its operands.
        array_priors: The prior of each latent that has several entries.
    """
    if node.is_latent:
        prior = array_priors.get(node.latent_name)
        if prior is not None and not prior.is_bounded and _may_be_about_zero(prior):
            return node.latents
    elif node.kind in _LINEAR or node.kind in _PRODUCTS:
        return frozenset[str]().union(*in_operands)
    elif node.kind in ("add", "sub"):
        # Once another latent is added, such as an intercept, the sum is no longer about zero.
        pairs = zip(in_operands, node.inputs, strict=True)
        if all(effects or not operand.latents for effects, operand in pairs):
            return frozenset[str]().union(*in_operands)
    return frozenset()


def _may_be_about_zero(prior: LatentPrior[Node]) -> bool:
    """Return whether a prior may be centred on zero: it has no fixed centre elsewhere."""
    if prior.family not in _LOCATION_FAMILIES or not prior.parameters:
        return True
    centre = prior.parameters[0]
    return bool(centre.latents) or not fitted_value(centre).any()


def _is_scale(node: Node, bounded: Collection[str], row_count: int) -> bool:
    """Return whether a node is a positive function of latents alone, or some data times one.

    Args:
        node: A node that depends on latents.
        bounded: The latents whose support is limited, which are taken to be positive.
        row_count: The number of fitted rows. An array of floats of that length is a covariate.
    """
    if node.kind in _LINEAR or node.kind in ("mul", "div"):
        latent_operands = [operand for operand in node.inputs if operand.latents]
        return all(_is_scale(operand, bounded, row_count) for operand in latent_operands)
    sources = ancestors([node])
    has_covariate = any(
        source.value is not None and source.dtype.kind == "f" and row_count in source.shape
        for source in sources
    )
    if has_covariate:
        return False
    has_bounded_latent = not node.latents.isdisjoint(bounded)
    return has_bounded_latent or any(source.kind in _MAKE_POSITIVE for source in sources)
