"""Reading links from a traced model, by how its values move when its parameters do.

A hand-written model never names its link: it just applies `exp` or `sigmoid`, or leaves that to a
distribution. But if a quantity is a linear predictor under the link g, then whatever moves it by
some amount moves g(mean) by the same amount, in every row.
"""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from lsmjax.tracing.graph import Node, ancestors, call_in_float64, fitted_value, fitted_values
from lsmjax.tracing.sampler.sites import ABSENT, ResponseSite, Sites
from lsmjax.transforms.named import Transformation, as_transform, make_tran
from lsmjax.transforms.transform import Transform

# The links of a probability that are recognised.
PROBABILITY_LINKS = ("logit", "probit", "cloglog", "loglog", "cauchit")
# Nearer than this to 0 or 1, a probability has too few digits for its link to be compared.
_LEAST_PROBABILITY = 1e-9
# Two changes are the same if they differ by less than this share of the largest.
_CHANGE_TOLERANCE = 1e-4
# The primitives by which a graph shows that it applies the inverse of a link. JAX 0.12 computes
# the normal distribution function by a polynomial.
_INVERSE_LINK_PRIMITIVES = {"probit": {"erf", "erfc", "polynomial"}, "logit": {"logistic"}}


def named_link(link: Transformation) -> Transform:
    """Read a link as `as_transform` does, but give the identity as a transformation, not None."""
    return as_transform(link) or make_tran("identity")


def on_link_scale(link: str, values: np.ndarray) -> np.ndarray:
    """Apply a named link, giving NaN wherever the result does not exist or has few digits."""
    values = np.asarray(values, dtype=float)
    if link in PROBABILITY_LINKS:
        is_precise = (values > _LEAST_PROBABILITY) & (values < 1 - _LEAST_PROBABILITY)
        values = np.where(is_precise, values, np.nan)
    with np.errstate(all="ignore"):
        linked = call_in_float64(named_link(link).forward, values)
    return np.where(np.isfinite(linked), linked, np.nan)


def moves_by(link: str, before: np.ndarray, after: np.ndarray, change: np.ndarray | float) -> bool:
    """Return whether some values move by a given change, on the scale of a link.

    Entries at which the link has no precise value are left out, if they are fewer than half.
    """
    errors = np.abs(on_link_scale(link, after) - on_link_scale(link, before) - change)
    is_compared = ~np.isnan(errors)
    tolerance = _CHANGE_TOLERANCE * np.nanmax(np.abs(change), initial=0)
    return bool(is_compared.mean() >= 0.5 and (errors[is_compared] < tolerance).all())


def shrunken(draw: Mapping[str, np.ndarray], names: Collection[str]) -> dict[str, np.ndarray]:
    """Return a draw with some latents moved a little towards zero, which most priors allow."""
    random = np.random.default_rng(0)
    moved = dict(draw)
    for name in sorted(names):
        if name in draw and draw[name].dtype.kind == "f":
            moved[name] = draw[name] * random.uniform(0.85, 0.95, draw[name].shape)
    return moved


def is_link_of_probability(link: Transform | None) -> bool:
    """Return whether a link takes only values between 0 and 1, as the logit does."""
    if link is None:
        return False
    with np.errstate(all="ignore"):
        inside, outside = link(np.array([0.5, 1.5]))
    return bool(np.isfinite(inside) and not np.isfinite(outside))


def is_on_real_line(likelihood: ResponseSite[Node] | None) -> bool:
    """Return whether a response varies about a location, so that its usual link is the identity."""
    if likelihood is None:
        return False
    return likelihood.location is not None and likelihood.family != "log-normal"


def link_of_deterministic(sites: Sites[Node], draw: Mapping[str, np.ndarray]) -> str | None:
    """Return the link of which a model's value is the linear predictor, if the likelihood shows it.

    The value may lack terms that the likelihood adds, such as an offset or a group's effect.

    Returns:
        The link's name, which is "identity" for a value on the response's own scale; or None.
    """
    likelihood = sites.likelihood
    if likelihood is None:
        return None
    candidates = [likelihood.mean, *likelihood.modes.values()]
    if is_on_real_line(likelihood):
        candidates.append(likelihood.location)
    means = [
        node
        for node in candidates
        if node is not None and ABSENT not in node.latents and node.latents & sites.value.latents
    ]
    comparable = [node for node in means if node.shape == sites.value.shape]
    if not comparable:
        return "identity" if is_on_real_line(likelihood) else None

    nodes = [sites.value, *comparable]
    value, *before = fitted_values(nodes, draw)
    moved_value, *after = fitted_values(nodes, shrunken(draw, sites.value.latents))
    change = 1.0 * moved_value - value
    log_change = on_link_scale("log", moved_value) - on_link_scale("log", value)
    for mean, moved_mean in zip(before, after, strict=True):
        for link in ("identity", "log", *PROBABILITY_LINKS):
            if moves_by(link, mean, moved_mean, change):
                return link
        # A rate is proportional to the mean.
        if moves_by("log", mean, moved_mean, log_change):
            return "identity"
    return None


def links_in_graph(node: Node) -> list[str]:
    """Return those of the probit and the logit whose inverses are applied on the way to a node."""
    kinds = {ancestor.kind for ancestor in ancestors([node]) if ancestor.latents}
    return [link for link, primitives in _INVERSE_LINK_PRIMITIVES.items() if kinds & primitives]


def link_of_ordinal(probabilities: Node, draw: Mapping[str, np.ndarray]) -> str | None:
    """Return the link g for which g(P(Y <= j)) = cut_j - eta, if there is one.

    Under that link the gaps between the cuts are the same in every row. With two classes or with
    rows that are all alike any link passes that test, and then the graph's operations decide.

    Args:
        probabilities: The probability of each class, along the last axis.
        draw: A value of each latent.
    """
    values = fitted_value(probabilities, draw)
    cumulative = np.cumsum(values.reshape(-1, values.shape[-1]), axis=1)[:, :-1]
    parallel = [
        link for link in PROBABILITY_LINKS if _has_parallel_cuts(on_link_scale(link, cumulative).T)
    ]
    if len(parallel) > 1:
        parallel = [link for link in links_in_graph(probabilities) if link in parallel]
    return parallel[0] if parallel else None


def _has_parallel_cuts(predictors_by_cut: Iterable[np.ndarray]) -> bool:
    for gaps in np.diff(list(predictors_by_cut), axis=0):
        known_gaps = gaps[~np.isnan(gaps)]
        if len(known_gaps) and np.ptp(known_gaps) > 1e-5:
            return False
    return True
