"""Joining several observed sites, such as one for each arm, into one response."""

import dataclasses
from collections.abc import Collection, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, listing
from lsmjax.tracing.sampler.sites import ResponseSite


def may_share_rows(responses: Iterable[ResponseSite[Array]], row_count: int) -> bool:
    """Tell whether some observed sites could each hold a part of the data's rows.

    They cannot if one has all the rows, as a mediator does, unless a mask leaves some out.
    """
    return all(
        response.observed is not None
        and (response.observed.shape[:1] != (row_count,) or response.weights is not None)
        for response in responses
    )


def several_sites_error(count: int, keyword: str, choices: Collection[str]) -> LsmjaxError:
    """Return the error for a model in which no one observed site is the response.

    Args:
        count: The number of observed sites.
        keyword: The argument that names a site.
        choices: The names that it can take.
    """
    advice = f"so name the one to predict with {keyword}="
    if count > 1:
        advice = (
            f"which do not split the data's rows among them. Name the one to predict with "
            f"{keyword}=, or list those that do split them"
        )
    return LsmjaxError(
        f"The model has {count or 'no'} observed sites, {advice}. Choices: {listing(choices)}."
    )


def join_responses(
    means: Sequence[Array], responses: Sequence[ResponseSite[Array]]
) -> tuple[Array, ResponseSite[Array]]:
    """Join observed sites end to end. Matrices of equal width stay a matrix; others are flattened.

    Args:
        means: Each site's mean, shaped like its observations, with any axis of classes last.
        responses: The sites.

    Returns:
        The joined mean, and the joined site. That has a family's own quantities, such as its scale,
        only if all the sites have them.
    """
    if len(responses) == 1:
        return means[0], responses[0]
    names = [response.name for response in responses]
    shapes = [response.observed.shape for response in responses if response.observed is not None]
    if len(shapes) < len(responses):
        raise LsmjaxError(f"The sites {listing(names)} can be joined only if all are observed.")
    class_shapes = {mean.shape[len(shape) :] for mean, shape in zip(means, shapes, strict=True)}
    if len(class_shapes) > 1:
        raise LsmjaxError(
            f"The sites {listing(names)} predict different numbers of classes, so they are not one "
            "response. Name just one of them."
        )
    row_shapes = {shape[1:] for shape in shapes}
    row_shape = row_shapes.pop() if len(row_shapes) == 1 else ()

    def join(*arrays: Array) -> Array:
        parts = []
        for array, shape in zip(arrays, shapes, strict=True):
            class_shape = _class_shape(array, shape)
            full_array = jnp.broadcast_to(array, (*shape, *class_shape))
            parts.append(full_array.reshape(-1, *row_shape, *class_shape))
        return jnp.concatenate(parts)

    joined = jax.tree.map(join, *_common_parts(responses, " + ".join(names)))
    sizes = tuple(int(np.prod(shape)) for shape in shapes)
    return join(*means), dataclasses.replace(joined, site_sizes=sizes)


def _class_shape(array: Array, observed_shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the array's last axis, if it has one beyond those that broadcast with observations."""
    shape = np.shape(array)
    lengths = zip(reversed(shape), reversed(observed_shape), strict=False)
    broadcasts = len(shape) <= len(observed_shape) and all(a in (1, b) for a, b in lengths)
    return () if broadcasts else shape[-1:]


def _common_parts(responses: Sequence[ResponseSite[Array]], name: str) -> list[ResponseSite[Array]]:
    """Return the sites under one name, each with only what all of them have."""
    has_weights = any(response.weights is not None for response in responses)
    renamed = []
    for response in responses:
        weights = response.weights
        if has_weights and weights is None:
            weights = jnp.ones(())
        renamed.append(dataclasses.replace(response, name=name, weights=weights))
    if len({jax.tree.structure(response) for response in renamed}) == 1:
        return renamed

    families = {response.family for response in responses}
    family = "discrete"
    if len(families) == 1:
        (family,) = families
    elif families <= {"normal", "log-normal", "continuous"}:
        family = "continuous"
    notes = tuple(dict.fromkeys(note for response in responses for note in response.mean_notes))
    return [
        ResponseSite(
            name, family, site.observed, mean=site.mean, weights=site.weights, mean_notes=notes
        )
        for site in renamed
    ]
