"""`mode=` for a traced model: predicting another quantity of its likelihood than the mean.

The modes have the names and the scales that they have for fits. A likelihood gives some of them
directly, such as the chance of an excess zero. Those of an ordinal or a multinomial response are
functions of the classes' probabilities, however the model computed those.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, choose
from lsmjax.families.categories import MULTINOMIAL_MODES, ORDINAL_MODES, read_rescale
from lsmjax.tracing.graph import Node
from lsmjax.tracing.graph_edits import apply_to_nodes
from lsmjax.tracing.sampler.links import (
    is_link_of_probability,
    link_of_ordinal,
    links_in_graph,
    named_link,
)
from lsmjax.tracing.sampler.sites import ResponseSite, Sites
from lsmjax.transforms.transform import Transform

CLASS_FAMILIES = ("categorical", "multinomial")
# The modes that have a prediction for each cut between two classes.
CUT_MODES = ("linear.predictor", "cum.prob", "exc.prob")
# The links for which g(1 - p) = -g(p).
_SYMMETRIC_LINKS = ("logit", "probit", "cauchit")
_NOTES = {
    "prob": "Predictions are probabilities, and not expected counts",
    "count": "Predictions are means of the count distribution, before any excess or missing zeros",
    "zero": "Predictions are probabilities of an excess zero",
    "positive": "Predictions are means of the values above zero",
    "latent": "Predictions are means of the distribution before truncation",
    "censored": "Predictions are means of the response as it is recorded, after censoring",
    "precision": "Predictions are of the precision, the sum of the beta distribution's two shapes",
}
_CLASS_NOTES = {
    "prob": "Predictions are the probabilities of the classes",
    "linear.predictor": "The response is the chance of lying below each cut",
    "cum.prob": "Predictions are probabilities of lying below each cut",
    "exc.prob": "Predictions are probabilities of lying above each cut",
    "mean.class": "Predictions are mean classes, with the levels scored from 1",
}


@dataclasses.dataclass(frozen=True)
class Mode:
    """The quantity of a likelihood to predict.

    Attributes:
        name: The user's `mode=`.
        note: What a table says of the predictions.
        link: The name of the scale that the mode always has, or None if it takes the user's link.
        ordinal_link: The name of an ordinal model's link, if the mode needs one.
        rescale: The shift and the multiplier of an ordinal model's latent score.
    """

    name: str
    note: str
    link: str | None = None
    ordinal_link: str | None = None
    rescale: tuple[float, float] = (0.0, 1.0)

    def apply(self, sites: Sites[Node]) -> Sites[Node]:
        """Return a model's sites with this quantity as their value, on any scale of its own."""
        likelihood = sites.likelihood
        assert likelihood is not None
        has_classes = likelihood.family in CLASS_FAMILIES and self.name in ORDINAL_MODES
        quantity = likelihood.modes["prob" if has_classes else self.name]

        def predict(values: Array) -> Array:
            values = jnp.broadcast_to(values, sites.value.shape)
            if has_classes:
                return self._of_classes(values)
            return named_link(self.link or "identity").forward(values)

        likelihood = dataclasses.replace(likelihood, mean_notes=(self.note,))
        value = apply_to_nodes(predict, quantity)
        return dataclasses.replace(sites, value=value, likelihood=likelihood, mode=self.name)

    def _of_classes(self, probabilities: Array) -> Array:
        """Return this mode's predictions from the classes' probabilities, along the last axis."""
        below = jnp.cumsum(probabilities, axis=-1)[..., :-1]
        above = exceedance(probabilities)
        match self.name:
            case "prob":
                return probabilities
            case "cum.prob":
                return below
            case "exc.prob":
                return above
            case "mean.class":
                return 1 + above.sum(axis=-1)
        if self.ordinal_link is None:
            log_probabilities = jnp.log(probabilities)
            return log_probabilities - log_probabilities.mean(axis=-1, keepdims=True)

        link = named_link(self.ordinal_link).forward
        if self.ordinal_link in _SYMMETRIC_LINKS:
            # The smaller tail has the more digits.
            is_low = below < above
            linear_predictors: Array = jnp.where(is_low, 1, -1) * link(
                jnp.where(is_low, below, above)
            )
        else:
            linear_predictors = link(below)
        if self.name == "linear.predictor":
            return linear_predictors
        shift, multiplier = self.rescale
        return shift - multiplier * linear_predictors.mean(axis=-1)


def exceedance(probabilities: Array) -> Array:
    """Return the chance of lying above each cut, from probabilities with the classes last."""
    return jnp.cumsum(probabilities[..., :0:-1], axis=-1)[..., ::-1]


def mode_for_link(sites: Sites[Node], link: Transform | None) -> Mode | None:
    """Return any mode that a link implies: the logit of a binomial is of its probability."""
    likelihood = sites.likelihood
    if likelihood is None or not sites.is_mean:
        return None
    if likelihood.family not in ("binomial", "multinomial") or not is_link_of_probability(link):
        return None
    assert link is not None
    if "prob" not in likelihood.modes:
        raise LsmjaxError(
            f"The {link.name} link applies to a probability, but the mean of {likelihood.name!r} "
            "is a truncated count, which is no multiple of its trials. Leave out link=, or record "
            "the probability as a deterministic and name that."
        )
    return Mode("prob", _NOTES["prob"])


def choose_mode(
    likelihood: ResponseSite[Node],
    draw: Mapping[str, np.ndarray],
    name: Any,
    rescale: Sequence[float] | None,
) -> Mode | None:
    """Check the user's `mode=` and `rescale=`, and return the mode, or None for the mean.

    Args:
        likelihood: The response.
        draw: A value of each latent.
        name: The user's `mode=`, or None.
        rescale: The user's `rescale=`, or None.
    """
    if likelihood.family in CLASS_FAMILIES and "prob" in likelihood.modes:
        return _choose_class_mode(likelihood.modes["prob"], draw, name or "prob", rescale)
    if rescale is not None:
        raise _rescale_error()
    name = choose("mode", name, ["response", *likelihood.modes])
    if name == "response":
        return None
    if name == "zero" and "positive" in likelihood.modes:
        return Mode(name, "Predictions are probabilities of a zero", "identity")
    own_links = {"count": "log", "precision": "log", "zero": "logit"}
    return Mode(name, _NOTES[name], own_links.get(name))


def _choose_class_mode(
    probabilities: Node, draw: Mapping[str, np.ndarray], name: Any, rescale: Sequence[float] | None
) -> Mode:
    """Return a mode of a response that has classes, which may be ordered or not."""
    ordinal_link = link_of_ordinal(probabilities, draw)
    is_ordered = ordinal_link is not None or bool(links_in_graph(probabilities))
    name = choose("mode", name, ORDINAL_MODES if is_ordered else MULTINOMIAL_MODES)
    if rescale is not None and not is_ordered:
        raise _rescale_error()
    rescaling = read_rescale(rescale, name)
    if name in ("prob", "cum.prob", "exc.prob"):
        return Mode(name, _CLASS_NOTES[name])
    if name == "mean.class":
        return Mode(name, _CLASS_NOTES[name], "identity")
    if not is_ordered:
        note = (
            "The response is each probability relative to the geometric mean over the classes; "
            "mode='prob' gives probabilities"
        )
        return Mode(name, note, "log")
    if ordinal_link is None:
        raise LsmjaxError(
            f"mode={name!r} needs a model in which a link of P(Y <= j) is cut_j less one linear "
            "predictor, but here the gaps between the cuts differ from row to row. Use 'prob', "
            "'cum.prob', 'exc.prob' or 'mean.class', or name a deterministic that holds the "
            "linear predictor."
        )
    if name == "linear.predictor":
        return Mode(name, _CLASS_NOTES[name], ordinal_link, ordinal_link)
    note = "Results are on the latent scale"
    if rescaling is None:
        return Mode(name, note, "identity", ordinal_link)
    note += f", rescaled to {rescaling[0]:g} + {rescaling[1]:g} * latent"
    return Mode(name, note, "identity", ordinal_link, rescaling)


def _rescale_error() -> LsmjaxError:
    return LsmjaxError("rescale= applies to the latent scale of an ordinal model; leave it out.")
