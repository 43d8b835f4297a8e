"""`offset=` for a traced model, whose exposure is written into it like any other array.

A fit knows its offset, but a hand-written model just has `eta + log(days)` or `days * rate`. So an
*offset term* is recognised by its effect. It is an operand of a sum or a product, made of data with
a value for each row, that has the coefficient 1 on the scale of a link: when it grows by some
amount, or by the exponential of that amount, the linked mean grows by just that amount in every
row. A covariate fails that test, as its coefficient is a parameter.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lsmjax.tracing.graph import Node, ancestors, fitted_value
from lsmjax.tracing.graph_edits import apply_to_nodes, with_operands
from lsmjax.tracing.sampler.links import PROBABILITY_LINKS, is_on_real_line, moves_by
from lsmjax.tracing.sampler.modes import CLASS_FAMILIES, exceedance
from lsmjax.tracing.sampler.sites import ABSENT, Sites

SUMS = ("add", "sub")
_PRODUCTS = ("mul", "div")
# The amount by which an operand is changed, to see its effect.
_TRIAL_CHANGE = 0.125
# The coefficients that a term may have. One exposure may become several terms, as a gamma's mean m
# does in its shape m^2 / s^2 and its scale s^2 / m.
_POWERS = (1, -1, 2, -2)


class OffsetTerm(NamedTuple):
    """An operand that acts as an offset.

    Attributes:
        node: The result of the sum or the product.
        position: The position of the operand.
        power: The operand's coefficient on the scale of the link.
    """

    node: Node
    position: int
    power: float

    def offsets(self) -> np.ndarray:
        """Return what the term adds to the linear predictor in the fitted rows."""
        values = fitted_value(self.node.inputs[self.position])
        return self.power * (values if self.node.kind in SUMS else np.log(np.abs(values)))

    def operand_for(self, offsets: np.ndarray | float) -> Node:
        """Return the constant in whose place the term would add these offsets."""
        operand = self.node.inputs[self.position]
        values = np.full(operand.shape, offsets / self.power)
        if self.node.kind in _PRODUCTS:
            values = np.sign(fitted_value(operand)) * np.exp(values)
        return Node(operand.shape, operand.dtype, value=values)


@dataclasses.dataclass(frozen=True, eq=False)
class OffsetSearch:
    """Finds the offset terms of a model, and replaces them.

    Attributes:
        draw: A value of each latent, at which terms are tried. None should be a round number, or
            a covariate could pass for an offset.
        row_count: The number of fitted rows.
        is_linear_predictor: Whether the model's value is a deterministic on the scale of a link.
    """

    draw: Mapping[str, np.ndarray]
    row_count: int
    is_linear_predictor: bool

    def find(self, sites: Sites[Node]) -> list[OffsetTerm]:
        """Return the offset terms on the way to a model's value."""
        mean = _linked_quantity(sites)
        fitted_mean = fitted_value(mean, self.draw)
        terms = []
        for node in ancestors([mean]):
            position = self._position_of_row_data(node)
            if position is None:
                continue
            links = self._possible_links(sites, node, position)
            if not links:
                continue
            rising = OffsetTerm(node, position, 1)
            changed_operand = rising.operand_for(rising.offsets() + _TRIAL_CHANGE)
            changed = fitted_value(
                with_operands(mean, {(node, position): changed_operand}), self.draw
            )
            for power in _POWERS:
                if any(
                    moves_by(link, fitted_mean, changed, power * _TRIAL_CHANGE) for link in links
                ):
                    terms.append(OffsetTerm(node, position, power))
        return terms

    def replace(self, sites: Sites[Node], offset: float) -> Sites[Node]:
        """Return a model's sites with offset terms that add up to `offset` in every row."""
        first, *others = self.find(sites)
        changes = {(term.node, term.position): term.operand_for(0.0) for term in others}
        changes[first.node, first.position] = first.operand_for(offset)
        return with_operands(sites, changes)

    def _position_of_row_data(self, node: Node) -> int | None:
        """Return which operand of a sum or a product is data for each row, if the other is not."""
        if node.kind not in (*SUMS, *_PRODUCTS) or node.dtype.kind != "f" or not node.latents:
            return None
        for position, operand in enumerate(node.inputs):
            if operand.latents or math.prod(operand.shape) < self.row_count:
                continue
            # A number that was only repeated for each row is a constant of the model.
            if any(
                source.value is not None and source.value.size > 1
                for source in ancestors([operand])
            ):
                return position
        return None

    def _possible_links(self, sites: Sites[Node], node: Node, position: int) -> Sequence[str]:
        """Return the links on whose scales an operand of a sum or a product may be an offset."""
        is_real = is_on_real_line(sites.likelihood)
        if node.kind in SUMS:
            if self.is_linear_predictor:
                return ["identity"]
            if is_real or not sites.is_mean:
                return ["identity", "log", *PROBABILITY_LINKS]
            return ["log", *PROBABILITY_LINKS]
        # An exposure may have been negated, as in `1 - exp(-days * rate)`.
        multipliers = fitted_value(node.inputs[position])
        has_one_sign = (multipliers > 0).all() or (multipliers < 0).all()
        if self.is_linear_predictor or not has_one_sign:
            return []
        # In `Normal(slope * x)` the covariate multiplies the whole mean, but is no exposure.
        multiplies_exponential = any(
            source.kind == "exp" and source.latents for source in ancestors([node])
        )
        if (is_real or sites.likelihood is None) and not multiplies_exponential:
            return []
        return ["log", "logit", "cloglog"]


@dataclasses.dataclass(frozen=True, eq=False)
class Offset:
    """The user's `offset=`, for a model that has offset terms.

    Attributes:
        value: The offset, on the scale of the link.
        search: How the terms are found.
    """

    value: float
    search: OffsetSearch


def _linked_quantity(sites: Sites[Node]) -> Node:
    """Return the quantity whose link is the linear predictor, such as a binomial's probability."""
    likelihood = sites.likelihood
    if likelihood is None or not sites.is_mean:
        return sites.value
    for mode in ("prob", "count", "latent"):
        quantity = likelihood.modes.get(mode)
        if quantity is None or ABSENT in quantity.latents:
            continue
        if likelihood.family in CLASS_FAMILIES:
            return apply_to_nodes(exceedance, quantity)
        return quantity
    return sites.value
