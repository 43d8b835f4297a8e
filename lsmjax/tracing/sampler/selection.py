"""What to predict from a traced model, under the user's `link=`, `mode=` and `offset=`."""

import dataclasses

from lsmjax.tracing.graph import Node
from lsmjax.tracing.graph_edits import without_infinite_arrays
from lsmjax.tracing.sampler.modes import Mode, mode_for_link
from lsmjax.tracing.sampler.offsets import Offset
from lsmjax.tracing.sampler.sites import Sites
from lsmjax.transforms.named import as_transform
from lsmjax.transforms.transform import Transform


@dataclasses.dataclass(frozen=True, eq=False)
class Selection:
    """The options that change which quantity a model's graph computes. By default, none does.

    Attributes:
        link: The user's link, if they named one. That of a probability makes a binomial predict its
            probability.
        mode: The quantity of the likelihood to predict, in place of its mean.
        offset: What replaces the model's offset terms.
    """

    link: Transform | None = None
    mode: Mode | None = None
    offset: Offset | None = None

    def apply(self, sites: Sites[Node]) -> Sites[Node]:
        """Return a model's sites, with the selected quantity as their value."""
        if self.offset is not None:
            sites = self.offset.search.replace(sites, self.offset.value)
        mode = self.mode or mode_for_link(sites, self.link)
        if mode is not None:
            sites = mode.apply(sites)
        if sites.is_mean:
            sites = without_infinite_arrays(sites, sites.value)
        return sites

    @property
    def link_to_apply(self) -> Transform | None:
        """The link to put a mean on, unless it is the identity or the mode has its own scale."""
        if self.mode is not None and self.mode.link is not None:
            return None
        return as_transform(self.link)
