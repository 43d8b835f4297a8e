"""The sentences under a table of population means, which every kind of model words alike."""

from collections.abc import Sequence

RESIDUAL_INTEGRATED_NOTE = "The residual is integrated out too"
RESIDUAL_NOT_INTEGRATED_NOTE = (
    "The residual is not integrated out, for want of one normal SD on this scale, so these are "
    "not means of the untransformed response"
)


def population_note(groups: Sequence[str]) -> str:
    """Return the note that names the groups whose effects were integrated out."""
    return (
        f"Population means: the effects of a new {' and a new '.join(groups)} are integrated out, "
        "on the response scale"
    )
