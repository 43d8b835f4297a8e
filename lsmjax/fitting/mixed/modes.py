"""What each `mode=` of a fitted model predicts, in terms of its equations.

An *equation* is one of the model's linear predictors, such as that of its excess zeros. A mode has
linear predictors of its own, each a sum of multiples of equations, and may have a *head*, which is
a function of them.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, choose
from lsmjax.families import categories
from lsmjax.fitting.mixed.families import FAMILIES
from lsmjax.fitting.mixed.fitted import FittedModel
from lsmjax.fitting.mixed.heads import ResponseMean, ScaledCuts
from lsmjax.fitting.mixed.row_models import link_named
from lsmjax.model.terms import Terms

# The name, in a mode's sums, of the equation whose columns are a curve's covariates.
COVARIATES = "(covariates)"


class Summand(NamedTuple):
    """A multiple of one equation.

    Attributes:
        equation: Its name.
        multiple: The multiple.
        part: For "cuts", which cut. For `COVARIATES`, which covariate.
    """

    equation: str
    multiple: float = 1.0
    part: int = 0


@dataclasses.dataclass(frozen=True)
class Mode:
    """One thing that a model can predict.

    Attributes:
        predictors: The summands of each linear predictor.
        link: The name of the link between the predictions and their response scale, if any.
        notes: What a table says of the predictions.
        head: The function from the linear predictors to the predictions, unless they are those.
        outcomes: If a row has several predictions, the name and the levels of their axis.
        constant: What is added to each linear predictor.
        is_of_response: Whether it is a mean of the response, so that a transformed one is undone.
        constant_sum: Whether a row's predictions always add up to 1.
    """

    predictors: Sequence[Sequence[Summand]]
    link: str | None = None
    notes: tuple[str, ...] = ()
    head: Callable[[Array], Array] | None = None
    outcomes: Mapping[str, tuple[Hashable, ...]] = dataclasses.field(default_factory=dict)
    constant: float = 0.0
    is_of_response: bool = False
    constant_sum: bool = False


def choose_mode(fitted: FittedModel, name: str | None, rescale: Sequence[float] | None) -> Mode:
    """Return the mode of this name, or by default the model's first."""
    if fitted.family == "ordinal" and name != "dispersion":
        modes = [*categories.ORDINAL_MODES, *_dispersion_mode(fitted)]
        return _ordinal_mode(fitted, choose("mode", name or "latent", modes), rescale)
    if rescale is not None:
        raise LsmjaxError("rescale= applies to the latent scale of an ordinal model; leave it out.")
    if fitted.curve is not None:
        by_name = _curve_modes(fitted)
    elif fitted.family in FAMILIES:
        by_name = _mean_modes(fitted)
    else:
        by_name = {}
    by_name |= _dispersion_mode(fitted)
    return by_name[choose("mode", next(iter(by_name)) if name is None else name, by_name)]


def _dispersion_mode(fitted: FittedModel) -> dict[str, Mode]:
    if fitted.find("dispersion") is None:
        return {}
    meaning = "latent scale" if fitted.family == "ordinal" else FAMILIES[fitted.family].dispersion
    note = f"The response is the family's {meaning}"
    return {"dispersion": Mode([[Summand("dispersion")]], "log", (note,))}


def _mean_modes(fitted: FittedModel) -> dict[str, Mode]:
    """Return the modes of a response from one of the `FAMILIES`, the default first."""
    family = FAMILIES[fitted.family]
    has_zeros = fitted.find("zero") is not None
    mean = [Summand("mean")]
    if not (has_zeros or family.is_truncated):
        return {"response": Mode([mean], fitted.link, is_of_response=True)}

    predictors = [mean]
    if family.is_truncated and family.dispersion:
        predictors.append([Summand("dispersion")])
    if has_zeros:
        predictors.append([Summand("zero")])
    head = ResponseMean(fitted.family, fitted.link, has_zeros)
    if family.is_truncated:
        count_note = "The response is the mean of the count part, before its zeros are truncated"
    else:
        count_note = "The response is the mean of the count part, which leaves out the excess zeros"
    count = Mode([mean], fitted.link, (count_note,))
    if not has_zeros:
        note = "Predictions are means of the truncated counts"
        return {"count": count, "response": Mode(predictors, None, (note,), head)}

    response_note = "Predictions are means of the response, excess zeros included"
    zero_note = "The response is the probability of a zero"
    if family.is_discrete and not family.is_truncated:
        zero_note = "The response is the probability of an excess zero; the count part gives more"
    return {
        "response": Mode(predictors, None, (response_note,), head),
        "count": count,
        "zero": Mode([[Summand("zero")]], "logit", (zero_note,)),
    }


def _curve_modes(fitted: FittedModel) -> dict[str, Mode]:
    """Return the modes of a nonlinear model: the curve, and each of its parameters."""
    assert fitted.curve is not None and fitted.curve_design is not None
    parameters = [equation.name for equation in fitted.equations if equation.name != "dispersion"]
    covariates = fitted.curve.names[len(parameters) :]
    predictors = [[Summand(name)] for name in parameters]
    predictors += [[Summand(COVARIATES, part=position)] for position in range(len(covariates))]
    modes = {"response": Mode(predictors, head=fitted.curve, is_of_response=True)}
    for name in parameters:
        modes[name] = Mode([[Summand(name)]], notes=(f"Results are for the parameter {name}",))
    return modes


def _ordinal_mode(fitted: FittedModel, name: str, rescale: Sequence[float] | None) -> Mode:
    """Return a mode of an ordinal model, with the labels, notes and head of any other library's."""
    cut_count = len(fitted.classes) - 1
    no_terms = Terms((), ())
    standard = categories.ordinal(
        no_terms,
        [],
        range(cut_count),
        cut_count,
        link=link_named(fitted.link),
        response=fitted.response,
        levels=fitted.classes,
        mode=name,
        rescale=rescale,
    )
    if name == "latent":
        shift, multiple = categories.read_rescale(rescale, name) or (0.0, 1.0)
        cuts = [Summand("cuts", -multiple / cut_count, cut) for cut in range(cut_count)]
        return Mode([[Summand("mean", multiple), *cuts]], notes=standard.notes, constant=shift)

    predictors = [[Summand("cuts", 1.0, cut), Summand("mean", -1.0)] for cut in range(cut_count)]
    head = standard.predictor.head
    if fitted.find("dispersion") is not None:
        predictors.append([Summand("dispersion")])
        head = ScaledCuts(head)
    outcomes = dict(standard.outcomes)
    if "cut" in outcomes and any("cut" in eq.design.rows.predictors for eq in fitted.equations):
        outcomes = {"threshold": outcomes["cut"]}
    link = None if standard.link is None else fitted.link
    return Mode(
        predictors, link, standard.notes, head, outcomes, constant_sum=standard.constant_sum
    )
