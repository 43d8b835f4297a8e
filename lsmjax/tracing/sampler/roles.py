"""What a graph does with its data and its latents: which are labels, and which are pooled."""

from collections.abc import Collection, Mapping

from lsmjax.tracing.graph import Node, ancestors, evaluate
from lsmjax.tracing.sampler.sites import Prior
from lsmjax.tracing.sampler.slicing import Need, Program

_RESHAPING = frozenset(
    {
        *("convert_element_type", "copy", "broadcast_in_dim", "reshape", "squeeze", "transpose"),
        *("concatenate", "stack", "slice", "split", "unstack", "tile"),
    }
)
# Operations after which a whole number can still be a label, as in effect[3 * a + b - 1].
KEEP_LABELS = _RESHAPING | {"add", "sub", "mul", "round", "floor", "max", "min", "clamp"}
_LINEAR = _RESHAPING | {"gather", "cumsum", "dynamic_slice", "neg", "pad", "rev"}
_PRODUCTS = ("mul", "dot_general", "div")
_POSITIVE = ("exp", "abs", "sqrt", "rsqrt", "custom_jvp_call")
_CENTRED_BY_FIRST = ("normal", "multivariate normal", "Laplace", "logistic", "Student t")


def uses_of(program: Program, output: Need) -> dict[Need, set[str]]:
    """Whether each need ends up as an `index`, in a test for `equal`, `inverted`, or a `number`."""
    uses: dict[Need, set[str]] = {need: set() for need in program} | {output: {"number"}}
    for need, step in reversed(program.items()):
        kind, whole = need.node.kind, need.node.dtype.kind in "iu"
        looks_up = kind in ("gather", "dynamic_slice") or step.looks_up
        for place, operand in enumerate(step.inputs):
            if (looks_up and place) or (kind == "select_n" and not place):
                uses[operand].add("index")
            elif kind in ("eq", "ne"):
                uses[operand].add("equal")
            elif kind in KEEP_LABELS or kind == "select_n" or looks_up:
                uses[operand] |= {"equal"} if need.node.dtype.kind == "b" else uses[need]
            elif whole and kind in ("div", "rem", "and", "or", "xor", "not"):
                uses[operand] |= {"index", "inverted"} if kind == "not" else {"index"}
            elif kind not in ("lt", "le", "gt", "ge"):
                uses[operand].add("number")
    return uses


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
