"""A NumPyro model, as the tracing of models needs it."""

import contextlib
import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from lsmjax.extend import Array, LsmjaxError, listing, unknown
from lsmjax.tracing.sampler.sites import Sites, named_inputs
from lsmjax_adapters.numpyro import arguments, sites


@dataclasses.dataclass(frozen=True, eq=False)
class NumPyroModel:
    """A `Sampler`.

    Attributes:
        site: The one to predict; None for the only observed site.
        count: The number of rows in the data.
    """

    model: arguments.ModelFunction
    site: str | None
    count: int
    fitted: Mapping[str, Any]
    unfitted: tuple[str, ...]
    is_recorded: bool

    @property
    def advice(self) -> str:
        names = listing(arguments.parameters_of(self.model))
        advice = (
            f"To say how an argument of the model ({names}) is made, pass inputs=, as in "
            "inputs=lambda rows: {'x': rows['dose']}."
        )
        bare = (
            " Without an MCMC the fit's arguments are not known, so one that is not named like a "
            "column gets None; to give them, pass model=functools.partial(model, *arguments)."
        )
        return advice if self.is_recorded or self.fitted else advice + bare

    def surroundings(self) -> Mapping[str, Any]:
        with contextlib.suppress(TypeError, ValueError):  # Not every callable is a function.
            found = inspect.getclosurevars(inspect.unwrap(arguments.inner(self.model)))
            return {**found.globals, **found.nonlocals}
        return {}

    def named(self, given: Any) -> dict[str, Any]:
        if isinstance(given, tuple | list):
            given = arguments.by_name(self.model, given, {})
        names = [*arguments.parameters_of(self.model), *self.fitted]
        takes_any = arguments.takes_any(self.model) and isinstance(given, Mapping)
        return named_inputs(given, given if takes_any else names, "model argument")

    def run(self, values: Mapping[str, Any], draw: Mapping[str, Array]) -> Sites[Array]:
        trace = sites.run(arguments.call(self.model, values), draw)
        responses = self._responses(trace)
        if isinstance(self.site, str) and self.site not in trace:
            # A model may record its predictions only when it is given no observations.
            observed = [trace[name]["value"] for name in responses]
            rest = {n: None if any(v is o for o in observed) else v for n, v in values.items()}
            with contextlib.suppress(TypeError, AttributeError):
                trace = sites.run(arguments.call(self.model, rest), draw) | trace
        name = self._chosen(trace, responses)
        response = name if name in responses else responses[0] if len(responses) == 1 else None
        samples = {n: s for n, s in trace.items() if s["type"] == "sample" and n != response}
        others = [site for site in samples.values() if site["is_observed"]]
        return Sites(
            name,
            name in responses,
            tuple(n for n, site in trace.items() if site.get("missing") and n not in responses),
            sites.mean_of(trace[name]) if name in responses else jnp.asarray(trace[name]["value"]),
            None if response is None else sites.likelihood_of(trace[response]),
            {n: sites.prior_at(site) for n, site in samples.items() if not site["is_observed"]},
            {n: jnp.asarray(trace[n]["value"]) for n in _deterministics(trace) if n in draw},
            tuple(array for site in others for array in sites.depends_on(site)),
        )

    def _responses(self, trace: Mapping[str, sites.Site]) -> list[str]:
        samples = [n for n, s in trace.items() if s["type"] == "sample" and not sites.is_factor(s)]
        observed = [name for name in samples if trace[name]["is_observed"]]
        if observed or not samples:
            return observed
        # The model was given no observations; the draws may include predictions of them.
        last = trace[samples[-1]]
        is_last = list(trace)[-1] == samples[-1] or self.site in (None, samples[-1])
        is_predicted = is_last and last["value"].shape[:1] == (self.count,)
        return samples[-1:] if (last.get("missing") and is_last) or is_predicted else []

    def _chosen(self, trace: Mapping[str, sites.Site], responses: list[str]) -> str:
        site, choices = self.site, [*_deterministics(trace), *responses]
        if site is None and len(responses) != 1:
            raise LsmjaxError(
                f"The model has {len(responses) or 'no'} observed sites, so name the one to "
                f"predict with site=. Choices: {listing(choices)}."
            )
        if not isinstance(site, str | None):
            raise LsmjaxError(f"site= must be the name of one site. Choices: {listing(choices)}.")
        if site in trace and site not in choices:
            raise LsmjaxError(
                f"The site {site!r} is a latent, so its length does not follow the rows. Record a "
                f"value for each row with numpyro.deterministic, or choose among: "
                f"{listing(choices)}."
            )
        if site is not None and site not in choices:
            raise unknown("site", site, choices)
        return responses[0] if site is None else site


def _deterministics(trace: Mapping[str, sites.Site]) -> list[str]:
    return [name for name, site in trace.items() if site["type"] == "deterministic"]
