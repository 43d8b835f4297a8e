"""Refits or simulations of a fit that has several modes, among which `lsmeans` can still choose."""

import dataclasses
from collections.abc import Mapping, Sequence

from lsmjax.engine.errors import LsmjaxError
from lsmjax.model.model import Model
from lsmjax.model.registry import find_adapter, register_adapter


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class WithModes(Model):
    """A model with draws.

    Attributes:
        source: The fit behind them, and its adapter's keywords. It is not stored.
    """

    source: tuple[object, Mapping[str, object]] | None = dataclasses.field(
        default=None, kw_only=True
    )


def in_any_mode(model: Model, fit: object, options: Mapping[str, object]) -> Model:
    """The model, which keeps its fit only if that has modes."""
    if "mode" not in find_adapter(fit).keywords:
        return model
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(Model)}
    return WithModes(**fields, source=(fit, dict(options)))


@register_adapter(WithModes)
def _adapt(
    model: WithModes, mode: str | None = None, rescale: Sequence[float] | None = None
) -> Model:
    given = {k: v for k, v in {"mode": mode, "rescale": rescale}.items() if v is not None}
    if not given:
        return model
    if model.source is not None:
        fit, options = model.source
        adapter = find_adapter(fit)
        first, other = adapter(fit, options, ()), adapter(fit, {**options, **given}, ())
        if other.parameters.names == model.parameters.names:
            notes = other.notes + model.notes[len(first.notes) :]
            drawn = {"uncertainty": model.uncertainty, "sigma": model.sigma, "notes": notes}
            return dataclasses.replace(other, **drawn)  # type: ignore[arg-type]
    why = "were stored without their fit" if model.source is None else "are of other parameters"
    raise LsmjaxError(f"These draws {why}. Give mode= to lsm.bootstrap or lsm.simulate instead.")
