"""Which latents of a graph are pooled."""

from collections.abc import Collection, Mapping

from lsmjax.tracing.graph import Node, ancestors, evaluate
from lsmjax.tracing.sampler.sites import Prior
from lsmjax.tracing.uses import RESHAPING

_LINEAR = RESHAPING | {"gather", "cumsum", "dynamic_slice", "neg", "pad", "rev"}
_PRODUCTS = ("mul", "dot_general", "div")
_POSITIVE = ("exp", "abs", "sqrt", "rsqrt", "custom_jvp_call")
_CENTRED_BY_FIRST = ("normal", "multivariate normal", "Laplace", "logistic", "Student t")


def pooling(
    output: Node, count: int, priors: Mapping[str, Prior[Node]]
) -> tuple[frozenset[str], frozenset[str]]:
    """The arrays of latents whose distribution is estimated, and the latents that scale them.

    Either a prior depends on other latents, or effects about zero are multiplied by a scale.
    """
    positive = {name for name, prior in priors.items() if prior.bounded}
    parents = {name: prior.parameters for name, prior in priors.items() if prior.is_array}
    above = {name: {p for node in nodes for p in node.latents} for name, nodes in parents.items()}
    pooled = {name for name, latents in above.items() if latents}
    scales = {parent for name in pooled for parent in above[name] if parent in positive}
    carried: dict[Node, frozenset[str]] = {}
    for node in ancestors([output, *(node for nodes in parents.values() for node in nodes)]):
        own = [carried.get(operand, frozenset()) for operand in node.inputs]
        if node.operation is None and node.latents:
            name = min(node.latents)
            if name in parents and name not in positive and _may_be_centred(priors[name]):
                carried[node] = node.latents
        elif node.kind in _LINEAR or node.kind in _PRODUCTS:
            carried[node] = frozenset[str]().union(*own)
        elif node.kind in ("add", "sub"):
            pairs = zip(own, node.inputs, strict=True)
            if all(effects or not operand.latents for effects, operand in pairs):
                carried[node] = frozenset[str]().union(*own)
        for effects, other in zip(own, node.inputs[::-1], strict=True):
            if effects and node.kind in _PRODUCTS and other.latents - effects:
                is_root = node.kind == "dot_general" and other.shape[:1] * 2 == other.shape
                if is_root or _is_scale(other, positive, count):
                    pooled |= effects
                    scales |= other.latents
    return frozenset(pooled), frozenset(scales - pooled)


def _may_be_centred(prior: Prior[Node]) -> bool:
    location = prior.parameters[:1] if prior.family in _CENTRED_BY_FIRST else ()
    return not location or bool(location[0].latents) or not evaluate(location)[0].any()


def _is_scale(node: Node, positive: Collection[str], count: int) -> bool:
    """A positive function of latents that no covariate enters, or some data times one."""
    if node.kind in _LINEAR or node.kind in ("mul", "div"):
        return all(_is_scale(other, positive, count) for other in node.inputs if other.latents)
    behind = ancestors([node])
    if any(n.value is not None and n.dtype.kind == "f" and count in n.shape for n in behind):
        return False
    return not node.latents.isdisjoint(positive) or any(n.kind in _POSITIVE for n in behind)
