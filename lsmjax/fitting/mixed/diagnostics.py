"""The notes, warnings and errors on a fit: variances at zero, flat directions and early stops."""

from collections.abc import Sequence

import numpy as np

from lsmjax.engine.errors import LsmjaxError, listing, warn
from lsmjax.families.convergence import MAX_CONVERGED_DISTANCE
from lsmjax.fitting.mixed.equations import Equation
from lsmjax.fitting.mixed.fitted import coefficient_names
from lsmjax.fitting.mixed.standardizing import StandardColumns, StandardEffects
from lsmjax.likelihood.quasi_newton import Minimum

# An SD counts as 0 if it is this many rough standard errors from it, or fewer.
_ZERO_IN_SES = 0.02
# A parameter takes part in a direction if it has this share of it, in rough standard errors.
_LEAST_SHARE = 0.05
# On a log or logit scale, an estimate with a larger standard error could be anything.
_MOST_SE = 25.0
_REFIT = "Simplify the random terms, or the formulas of zero= and dispersion=."


def _rough_ses(minimum: Minimum) -> np.ndarray:
    """Return about each parameter's standard error, which is finite even where the loss is flat."""
    return np.linalg.norm(minimum.directions, axis=1)


def singular_terms(minimum: Minimum, effects: StandardEffects) -> list[str]:
    """Return the names of the random terms whose estimated covariance is singular.

    The last parameters of `minimum` are the entries of the effects' triangular factor.
    """
    rows, columns = np.nonzero(effects.part.is_free)
    entries = slice(len(minimum.point.parameters) - len(rows), None)
    is_zero = abs(minimum.point.parameters[entries]) < _ZERO_IN_SES * _rough_ses(minimum)[entries]
    terms = effects.term_of_column[rows[is_zero & (rows == columns)]]
    return [effects.names[term] for term in np.unique(terms)]


def singular_note(names: Sequence[str]) -> list[str]:
    """Return the note on the random terms whose covariance is singular, if there are any."""
    if not names:
        return []
    return [
        f"The fit is singular: in {listing(names)}, a variance is estimated as 0, or a correlation "
        "as 1 or -1"
    ]


def check_minimum(
    minimum: Minimum,
    names: Sequence[str],
    excused_names: Sequence[str],
    essential_count: int,
) -> None:
    """Warn if a search stopped short, or if the data cannot tell some parameters apart.

    Args:
        minimum: Where the search ended.
        names: The term that each parameter belongs to.
        excused_names: Terms about which the user has been told already.
        essential_count: How many of the first parameters give the mean. If the likelihood is flat
            in them, no table can be made, and that is an error.
    """
    shares = minimum.directions / _rough_ses(minimum)[:, None]
    if not minimum.distance <= MAX_CONVERGED_DISTANCE:
        step = minimum.vcov @ minimum.point.gradient / _rough_ses(minimum)
        moving = _names_of(abs(step) >= abs(step).max() / 3, names)
        warn(
            f"The fit did not converge: it stopped about {minimum.distance:.2g} standard errors "
            f"short of a maximum, chiefly in {listing(moving)}. {_REFIT}"
        )
        return
    is_involved = (abs(shares[:, minimum.is_flat]) > _LEAST_SHARE).any(axis=1)
    involved = [name for name in _names_of(is_involved, names) if name not in excused_names]
    if not involved:
        return
    message = f"The Hessian is singular: the data do not determine {listing(involved)} separately."
    if not set(involved).isdisjoint(names[:essential_count]):
        raise LsmjaxError(f"{message} Drop one of those terms.")
    warn(f"{message} The SEs hold them at their estimates. Drop one of those terms.")


def warn_of_edges(equation_name: str, names: Sequence[str], ses: np.ndarray, advice: str) -> bool:
    """Warn of coefficients on a log or logit scale that have run off to infinity, if any have.

    Args:
        equation_name: What their equation models, such as "probability of an excess zero".
        names: The names of its standard coefficients.
        ses: Their standard errors.
        advice: A sentence on what to do.

    Returns:
        Whether it warned.
    """
    runaways = _names_of(~(ses < _MOST_SE), names)
    if runaways:
        warn(
            f"The {equation_name} is at the edge of its range, in {listing(runaways)}, so its SEs "
            f"and tests mean nothing. {advice}"
        )
    return bool(runaways)


def generous_vcov(minimum: Minimum) -> np.ndarray:
    """Return the parameters' covariance, with each flat direction as one standard error long."""
    flat_directions = minimum.directions[:, minimum.is_flat]
    return minimum.vcov + flat_directions @ flat_directions.T


def largest_ses(minimum: Minimum) -> np.ndarray:
    """Return each parameter's standard error, which is vast if it has run off to infinity."""
    return np.sqrt(generous_vcov(minimum).diagonal())


def parameter_names(
    equations: Sequence[Equation],
    columns: Sequence[StandardColumns],
    effects: StandardEffects,
    cut_labels: Sequence[str] = (),
) -> list[str]:
    """Return the name of each standard coefficient's last column, and then of each variance's term.

    Args:
        equations: The model's linear predictors.
        columns: Their standard columns, which are orthogonal.
        effects: The random terms.
        cut_labels: The names of an ordinal model's cuts.
    """
    names = []
    for equation, standard in zip(equations, columns, strict=True):
        all_names = coefficient_names(equation, cut_labels)
        names += [all_names[position] for position in np.flatnonzero(standard.to_coef.any(axis=1))]
    terms = effects.term_of_column[np.nonzero(effects.part.is_free)[0]]
    return names + [effects.names[term] for term in terms]


def _names_of(is_chosen: np.ndarray, names: Sequence[str]) -> list[str]:
    return list(
        dict.fromkeys(name for name, chosen in zip(names, is_chosen, strict=True) if chosen)
    )
