"""Running a NumPyro model at one draw, with no random seed, and recording its sites.

A *site* is NumPyro's record of one named statement, such as `sample` or `deterministic`. It is a
dict, with the distribution under "fn" and the value under "value".
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from numpyro.primitives import Messenger

from lsmjax.extend import Array, LsmjaxError, overriding
from lsmjax.tracing.sampler.sites import ABSENT
from lsmjax_adapters.numpyro.distributions import Site, is_discrete


class _DrawHandler(Messenger):
    """A NumPyro handler that gives each latent its value in a draw, and records the sites.

    `numpyro.handlers.substitute` would also overwrite deterministics with their fitted values,
    and a seed would draw a missing latent from its prior.

    Attributes:
        draw: The value of each latent, and the stand-in `ABSENT` for those that have none.
        sites: The sites met so far, by name.
    """

    def __init__(self, draw: Mapping[str, Array]) -> None:
        super().__init__()
        self.draw = draw
        self.sites: dict[str, Site] = {}

    def process_message(self, msg: Site) -> None:
        """Fill in the value of a latent or a `param`, before NumPyro would sample it."""
        if msg["type"] == "plate":
            _take_every_row(msg)
        if msg["type"] == "control_flow":
            # A `scan` hides its body from handlers, and substitutes the latents there itself.
            msg["kwargs"]["substitute_stack"].append(("substitute", self._latent_in_scan))
        if msg["type"] not in ("sample", "param") or msg["value"] is not None:
            return
        name = msg.get("name", "")
        if name not in self.draw:
            self._fill_missing(msg)
            return
        msg["value"] = self.draw[name]
        if msg["type"] == "sample":
            _check_shape(msg)

    def _latent_in_scan(self, site: Site) -> Array | None:
        """Return the draw of a latent in the body of a `scan`, and None for any other site."""
        if site["type"] != "sample" or site["is_observed"]:
            return None
        return self.draw.get(site["name"])

    def _fill_missing(self, site: Site) -> None:
        """Give a site that has no draws a value that depends on `ABSENT`, to show in the graph."""
        site["missing"] = True
        if site["type"] == "sample":
            site["value"] = self.draw[ABSENT] + jnp.zeros(_sample_shape(site))
            if is_discrete(site["fn"]):
                site["value"] = site["value"].astype(int)
        elif site["args"] and not callable(site["args"][0]):
            initial_value = site["args"][0]
            site["value"] = jax.tree.map(lambda leaf: self.draw[ABSENT] + leaf, initial_value)

    def postprocess_message(self, msg: Site) -> None:
        """Record a site once it has its value."""
        if msg["type"] in ("sample", "param", "deterministic"):
            self.sites[msg["name"]] = dict(msg)


def _take_every_row(plate: Site) -> None:
    """Make a plate that subsampled in the fit take every row."""
    size = plate["args"][0]
    subsample_size = plate["args"][1]
    if subsample_size not in (None, size):
        plate["args"] = (size, None)
        plate["value"] = jnp.arange(size)


def _sample_shape(site: Site) -> tuple[int, ...]:
    """Return the shape that a sample site's distribution gives its value."""
    shape = tuple(site["fn"].shape(site["kwargs"].get("sample_shape", ())))
    if None in shape:
        raise TypeError(f"the size of {site['name']!r} is None")
    return shape


def _check_shape(site: Site) -> None:
    model_shape = _sample_shape(site)
    draw_shape = site["value"].shape
    if draw_shape != model_shape:
        raise LsmjaxError(
            f"The latent {site['name']!r} has shape {model_shape} in the model on these data, but "
            f"{draw_shape} in each draw. Pass the rows that were fitted, and a dict of draws with "
            "one leading axis, not grouped by chain."
        )


def run_at_draw(model: Callable[[], Any], draw: Mapping[str, Array]) -> dict[str, Site]:
    """Run a model at one draw, and return its sites. Those that the draw lacks are "missing"."""
    handler = _DrawHandler(draw)
    # This is what `numpyro.validation_enabled(False)` does, but for this thread alone.
    no_validation = overriding(numpyro.distributions.Distribution, "_validate_args", False)
    # Blocking keeps these sites out of any model that we are called from.
    with no_validation, numpyro.handlers.block(), handler:
        model()
    return handler.sites
