"""`from_bambi`."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from lsmjax.extend import (
    Draws,
    LinearPredictor,
    LsmjaxError,
    Model,
    ModelSource,
    Parameters,
    Rows,
    Terms,
    UnsupportedError,
    import_extra,
    intercept_terms,
    listing,
    make_tran,
    null_space,
    suggests_keywords,
    unknown,
)
from lsmjax.families import categories
from lsmjax.readers.containers import Chains, posterior_of, side_by_side, variables_of
from lsmjax.readers.sampler_notes import convergence_notes
from lsmjax_adapters.bambi import centring, families, zeros
from lsmjax_adapters.bambi.blocks import Block, read_blocks, read_design, variable_of
from lsmjax_adapters.bambi.groups import AT_ZERO, NewGroups, Spread, read_spreads


@dataclasses.dataclass(frozen=True, eq=False)
class Categories(ModelSource):
    """The posterior of a categorical or ordinal model, which becomes a `Model` in each mode.

    Attributes:
        in_mode: The `Mode`, given `mode` and, for an ordinal model, `rescale`.
        fixed: How many leading parameters the design must determine.
    """

    keywords = ("mode", "rescale")

    in_mode: Callable[..., categories.Mode]
    rows: Rows
    parameters: Parameters
    draws: Draws
    fixed: int
    notes: tuple[str, ...]
    spreads: tuple[Spread, ...] = ()

    def read(self, **keywords: Any) -> Model:
        """Return the model of this posterior in one mode, by default its family's first."""
        mode = self.in_mode(**keywords)
        model = mode.model(self.rows, self.parameters, self.draws, self.fixed)
        predictor = mode.predictor
        assert predictor.loadings is not None and predictor.offset_weights is not None
        # A class's effects enter as its first coefficient does, and ordinal ones as an offset.
        if isinstance(self.in_mode, categories.Modes) and self.in_mode.ordered:
            enters = predictor.offset_weights[None]
        else:
            enters = predictor.loadings[:, 0, : len(predictor.loadings) - 1].T
        population = NewGroups(self.spreads, enters) if self.spreads else None
        return dataclasses.replace(model, notes=model.notes + self.notes, population=population)

    def __repr__(self) -> str:
        return repr(self.read())


@suggests_keywords
def from_bambi(
    model: Any, idata: Any, parameter: str | None = None, group_effects: bool = False
) -> Model:
    """The posterior of a Bambi model, with the formula, data and link that the model holds.

    For an ordinal family, `lsmeans` and `ref_grid` then take `mode=`: `latent` (the default, with
    `rescale=`), `linear.predictor`, `cum.prob`, `exc.prob`, `prob` or `mean.class`. For the
    categorical and multinomial families the modes are `prob` (the default) and `latent`. For the
    zero-inflated and hurdle families, `mode="response"` gives the mean of the response.

    Args:
        model: The `bambi.Model`. It is not changed.
        idata: What its `fit` returned, or the `sample()` of a variational fit. It may have been
            opened lazily.
        parameter: A parameter that has a formula, such as `"sigma"`; by default the main one.
        group_effects: Whether to include the group-specific terms, which makes each grouping
            variable a factor of the grid. By default they are set to zero; `integrate=` of
            `lsmeans` averages over them.

    Returns:
        A model to pass to `lsmeans`, `lstrends` or `ref_grid`.

    Examples:
        >>> import bambi, pandas as pd, xarray as xr, lsmjax as lsm
        >>> data = pd.DataFrame({"x": [0.0, 1.0, 2.0], "y": [1.1, 2.9, 5.2]})
        >>> draws = {"Intercept": [[0.5, 1.0, 1.5]], "x": [[2.5, 2.0, 1.0]]}
        >>> idata = xr.Dataset(
        ...     {name: (("chain", "draw"), values) for name, values in draws.items()},
        ...     attrs={"modeling_interface": "bambi"},
        ... )
        >>> posterior = lsm.from_bambi(bambi.Model("y ~ x", data), idata)
        >>> lsm.lsmeans(posterior, "x", at={"x": [0, 2]}).summary()["estimate"].tolist()
        [1.0, 5.0]
    """
    if not isinstance(model, import_extra("bambi", "pymc").Model):
        raise LsmjaxError(
            f"The first argument must be the bambi.Model, not a {type(model).__name__}. For a "
            "pm.Model use lsm.from_pymc."
        )
    if not isinstance(group_effects, bool | np.bool_):
        raise LsmjaxError(f"group_effects must be True or False, not {group_effects!r}.")
    name, dataset = _parameter_name(model, parameter), posterior_of(idata)
    posterior = variables_of(dataset)
    latents = {n: array for n, array in posterior.items() if "__obs__" not in array.dims}
    notes = convergence_notes(idata, latents)
    found = _of_parameter(model, name, posterior, dataset.attrs, group_effects)
    found = dataclasses.replace(found, notes=(*found.notes, *notes))
    if isinstance(found, Categories):
        return dataclasses.replace(found.read(), source=found)
    family = next((family for family in zeros.PARTS if families.is_a(model, family)), None)
    if family is None or name != model.family.likelihood.parent:
        return found
    response: Model | str
    try:
        parts = {
            other: _part(model, other, posterior, dataset.attrs, group_effects, found)
            for other in ("psi", *zeros.PARTS[family][0])
        }
        tran = families.written_tran(model, families.parameters_of(model)[name].design.data)
        response = zeros.response_model(family, parts, tran)
        response = dataclasses.replace(response, notes=(*response.notes, *notes))
    except LsmjaxError as error:  # Means of the main parameter do not need the others.
        response = str(error)
    return dataclasses.replace(found, source=zeros.ResponseMode(response))


def _part(
    model: Any,
    name: str,
    posterior: Mapping[str, Chains],
    attributes: Mapping[str, Any],
    group_effects: bool,
    main: Model | Categories,
) -> Model:
    """The model of one of a family's parameters, whether or not it has a formula."""
    parameter = families.parameters_of(model)[name]
    if hasattr(parameter, "design"):
        is_main = name == model.family.likelihood.parent
        found = (
            main if is_main else _of_parameter(model, name, posterior, attributes, group_effects)
        )
        assert isinstance(found, Model)
        return found
    if isinstance(parameter.prior, numbers.Real):
        draws = np.full(next(iter(posterior.values())).shape[:2], float(parameter.prior))
    else:
        draws = variable_of(posterior, parameter.alias or name)
    predictor = LinearPredictor(intercept_terms(name))
    return Model(
        Rows({}, main.rows.count), predictor, Parameters((name,)), side_by_side({name: draws})
    )


def _of_parameter(
    model: Any,
    name: str,
    posterior: Mapping[str, Chains],
    attributes: Mapping[str, Any],
    group_effects: bool,
) -> Model | Categories:
    """The posterior of a parameter that has a formula."""
    component, is_main = families.parameters_of(model)[name], name == model.family.likelihood.parent
    data, every = component.design.data, read_blocks(component)
    blocks = [block for block in every if group_effects or block.kind != "group"]
    terms, rows = read_design(blocks, data, _formula(model, name))
    offsets = [np.ravel(term.term.data) for term in component.offset_terms.values()]
    weights = families.weights_of(model)
    rows = dataclasses.replace(
        rows, offset=np.sum(offsets, axis=0) if offsets else None, weights=weights
    )
    notes = families.notes_of(model, name)
    if len(blocks) < len(every):
        notes.append(AT_ZERO)

    classes = families.response_of(model).coords if is_main else {}
    arrays = {block.variable: block.draws(posterior, classes) for block in blocks}
    fixed = sum(len(block.names) for block in blocks if block.kind in ("intercept", "common"))
    spreads = read_spreads(component, posterior, classes)
    if is_main and families.is_a(model, "Cumulative", "StoppingRatio"):
        ordinal = _ordinal(model, terms, rows, arrays, posterior, fixed, tuple(notes))
        return dataclasses.replace(ordinal, spreads=spreads)
    if not blocks:
        raise LsmjaxError(f"{name!r} has only group-specific terms. Pass group_effects=True.")
    draws = side_by_side(arrays)
    link = None if classes else families.link_of(model, name)
    means = centring.column_means(blocks)
    if model.center_predictors and len(means):
        recorded = centring.recorded_as_centred(
            every, posterior, component.alias or name, link, sum(offsets), classes
        )
        if recorded or (recorded is None and centring.marked_as_centred(attributes)):
            draws = centring.uncentred(draws, means, draws.width // len(terms.names))
    if classes:
        nominal = _nominal(model, terms, rows, draws, fixed, tuple(notes))
        return dataclasses.replace(nominal, spreads=spreads)
    sigma = families.sigma_of(model, posterior, draws.count) if is_main else None
    if sigma is not None and len(blocks) < len(every):
        between = families.group_variance(component, posterior, draws.count)
        sigma = dataclasses.replace(sigma, between=between)
    return Model(
        rows,
        LinearPredictor(terms),
        Parameters(terms.names),
        draws,
        link=link,
        tran=families.tran_of(model, data) if is_main else None,
        sigma=sigma,
        null_space=null_space(np.hstack(_fixed(blocks))) if fixed else None,
        notes=tuple(notes),
        population=NewGroups(spreads, np.ones((1, 1))) if spreads else None,
    )


def _fixed(blocks: Sequence[Block]) -> list[np.ndarray]:
    return [block.matrix for block in blocks if block.kind in ("intercept", "common")]


def _parameter_name(model: Any, given: Any) -> str:
    parameters = families.parameters_of(model)
    if families.is_a(model, "MultivariateFamily") and not families.is_a(model, "Multinomial"):
        raise UnsupportedError(
            f"lsmjax does not take Bambi's {model.family.name} family. Pass its prediction "
            "function and its draws to lsm.from_function."
        )
    if given is None:
        return model.family.likelihood.parent
    modelled = [name for name, component in parameters.items() if hasattr(component, "design")]
    name = next((n for n, c in parameters.items() if given in (n, c.alias)), None)
    if name is None:
        raise unknown("parameter", given, modelled)
    if name not in modelled:
        raise LsmjaxError(
            f"The parameter {given!r} has no formula, so it is the same in every row. Those with "
            f"one are: {listing(modelled)}."
        )
    return name


def _formula(model: Any, name: str) -> str:
    others = dict(zip(model.formula.additionals_lhs, model.formula.additionals, strict=True))
    return others.get(name, model.formula.main)


def _ordinal(
    model: Any,
    terms: Terms,
    rows: Rows,
    arrays: Mapping[str, Chains],
    posterior: Mapping[str, Chains],
    fixed: int,
    notes: tuple[str, ...],
) -> Categories:
    response = families.response_of(model)
    name = families.parameters_of(model)["threshold"].alias or "threshold"
    draws = side_by_side({name: variable_of(posterior, name), **arrays})
    cuts = draws.width - len(terms.names)
    arguments = terms, np.arange(cuts, draws.width), np.arange(cuts), draws.width
    keywords = {
        "link": families.link_of(model, "p") or make_tran("identity"),
        "response": response.name,
        "levels": response.levels,
        "stopping": families.is_a(model, "StoppingRatio"),
    }
    in_mode = categories.Modes(True, arguments, keywords)
    in_mode()  # A posterior of another model should fail now.
    names = (*(f"{name}[{cut}]" for cut in range(cuts)), *terms.names)
    return Categories(in_mode, rows, Parameters(names), draws, cuts + fixed, notes)


def _nominal(
    model: Any, terms: Terms, rows: Rows, draws: Draws, fixed: int, notes: tuple[str, ...]
) -> Categories:
    response = families.response_of(model)
    levels = list(response.levels)
    names = tuple(f"{name}: {level}" for name in terms.names for level in levels[1:])
    slopes = np.arange(draws.width).reshape(len(terms.names), -1)
    outcome = response.name if families.is_a(model, "Categorical") else response.alias or "outcome"
    keywords = {"response": outcome, "levels": levels}
    in_mode = categories.Modes(False, (terms, slopes, draws.width), keywords)
    return Categories(in_mode, rows, Parameters(names), draws, fixed * slopes.shape[1], notes)
