"""Bambi samples an intercept for centred predictors, and only its own `fit` undoes that."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import softmax

from lsmjax.extend import Draws, Transform, warn
from lsmjax.readers.containers import Chains
from lsmjax_adapters.bambi.blocks import Block


def column_means(blocks: Sequence[Block]) -> np.ndarray:
    """What was subtracted from each common column; empty if there is no intercept to absorb it."""
    means = [block.matrix.mean(axis=0) for block in blocks if block.kind == "common"]
    return np.concatenate(means) if means and blocks[0].kind == "intercept" else np.zeros(0)


def recorded_as_centred(
    blocks: Sequence[Block],
    posterior: Mapping[str, Chains],
    name: str,
    link: Transform | None,
    offset: Any,
    classes: Mapping[str, Any],
) -> bool | None:
    """Whether the parameter itself fits the centred predictors; None if the draws do not show."""
    if not all(variable in posterior for variable in (name, *(b.variable for b in blocks))):
        return None
    first = [
        np.asarray(b.draws(posterior, classes)[0, 0]).reshape(len(b.names), -1) for b in blocks
    ]
    plain = sum(block.matrix @ draw for block, draw in zip(blocks, first, strict=True))
    plain, means = plain + np.reshape(offset, (-1, 1)), column_means(blocks)
    centred = plain - means @ np.concatenate(first)[1 : 1 + len(means)]
    recorded = np.asarray(posterior[name][0, 0])

    def gives(linear: np.ndarray) -> bool:
        with np.errstate(all="ignore"):
            value = linear[:, 0] if link is None else link.inverse(linear[:, 0])
        value = softmax(np.pad(linear, [(0, 0), (1, 0)]), axis=1) if classes else value
        return recorded.shape == value.shape and np.allclose(value, recorded, rtol=1e-6, atol=0)

    return None if gives(centred) == gives(plain) else gives(centred)


def marked_as_centred(attributes: Mapping[str, Any]) -> bool:
    """Whether the draws came straight from PyMC. Bambi signs those that it has corrected."""
    if "modeling_interface" in attributes:
        if attributes.get("inference_library") == "pymc" and "sampling_time" not in attributes:
            warn(
                "These draws do not come from MCMC, and lack the variables that would show if "
                "their intercept is centred, as a prior's is. It is taken as not. Keep them all."
            )
        return False
    if "inference_library" in attributes:
        return True
    warn(
        "These draws have lost the attributes that say where they came from, so the intercept is "
        "taken as model.fit() returns it by MCMC. Draws from a variational fit, from pm.sample or "
        "from the prior have a centred intercept; pass those as they were returned."
    )
    return False


@dataclasses.dataclass(frozen=True, eq=False)
class _Uncentred:
    """Draws that begin with the intercept and the common slopes, each for `classes` classes."""

    source: Any
    means: np.ndarray
    classes: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    def __getitem__(self, draws: slice) -> np.ndarray:
        block, count = np.array(self.source[draws]), self.classes
        slopes = block[:, count : count * (1 + len(self.means))].reshape(len(block), -1, count)
        block[:, :count] -= self.means @ slopes
        return block


def uncentred(draws: Draws, means: np.ndarray, classes: int) -> Draws:
    """The draws with the intercept of the raw predictors."""
    source = _Uncentred(draws.source, means, classes)
    return Draws(source[:] if isinstance(draws.source, np.ndarray) else source, draws.chains)
