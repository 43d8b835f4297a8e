"""Finding out whether an intercept's draws are for centred predictors, and undoing that.

Bambi subtracts each common column's mean before sampling. Its own `fit` by MCMC then corrects the
intercept. Draws from a variational fit, from `pm.sample` or from the prior are not corrected, and
for those the raw predictors' intercept is the sampled one less means @ slopes.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import softmax

from lsmjax.extend import Draws, Transform, warn
from lsmjax.readers.draw_matrices import Chains
from lsmjax_adapters.bambi.term_columns import ResponseAxes, TermColumns


def subtracted_means(terms: Sequence[TermColumns]) -> np.ndarray:
    """Return the mean of each common column, or nothing if there is no intercept to absorb them."""
    means = [term.matrix.mean(axis=0) for term in terms if term.kind == "common"]
    if not means or terms[0].kind != "intercept":
        return np.zeros(0)
    return np.concatenate(means)


def is_centred_by_values(
    terms: Sequence[TermColumns],
    posterior: Mapping[str, Chains],
    parameter_variable: str,
    link: Transform | None,
    offset: np.ndarray | None,
    response_axes: ResponseAxes,
) -> bool | None:
    """Tell whether the first draw gives the parameter's recorded values with centred predictors.

    Args:
        terms: All the parameter's terms.
        posterior: The draws of the model's variables.
        parameter_variable: The name under which they may record the parameter in each row.
        link: The parameter's link.
        offset: Its offset in each row, if it has one.
        response_axes: The classes of a categorical response.

    Returns:
        None if the draws do not show: if a variable is absent, or both readings or neither fit.
    """
    variables = [parameter_variable, *(term.variable for term in terms)]
    if not all(variable in posterior for variable in variables):
        return None
    coefficients = []  # Each has the shape (columns, classes).
    for term in terms:
        first_draw = np.asarray(term.ordered_draws(posterior, response_axes)[0, 0])
        coefficients.append(first_draw.reshape(len(term.names), -1))
    contributions = (term.matrix @ coef for term, coef in zip(terms, coefficients, strict=True))
    raw_predictor = np.asarray(sum(contributions))
    if offset is not None:
        raw_predictor = raw_predictor + offset[:, None]
    means = subtracted_means(terms)
    slopes = np.concatenate(coefficients)[1 : 1 + len(means)]
    centred_predictor = raw_predictor - means @ slopes
    recorded = np.asarray(posterior[parameter_variable][0, 0])

    def gives_recorded_values(linear_predictor: np.ndarray) -> bool:
        if response_axes:  # The first class's linear predictor is 0.
            values = softmax(np.pad(linear_predictor, [(0, 0), (1, 0)]), axis=1)
        elif link is None:
            values = linear_predictor[:, 0]
        else:
            with np.errstate(all="ignore"):
                values = link.inverse(linear_predictor[:, 0])
        return recorded.shape == values.shape and np.allclose(values, recorded, rtol=1e-6, atol=0)

    centred_fits = gives_recorded_values(centred_predictor)
    if centred_fits == gives_recorded_values(raw_predictor):
        return None
    return centred_fits


def is_centred_by_origin(attributes: Mapping[str, Any]) -> bool:
    """Tell from a posterior's attributes whether it came straight from PyMC, and so is centred.

    Bambi signs the draws that it has corrected. Where the attributes leave doubt, there is a
    warning, and the answer is no.
    """
    is_signed_by_bambi = "modeling_interface" in attributes
    if is_signed_by_bambi:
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
class _UncentredDraws:
    """A matrix of draws whose intercept is corrected as each block of them is read.

    Attributes:
        source: The centred draws, of shape (draws, parameters), which may be on disk. They begin
            with the intercept and then the common slopes, each with an entry for every class.
        column_means: What was subtracted from each common column.
        class_count: The number of a categorical response's classes after the first, or else 1.
    """

    source: Any
    column_means: np.ndarray
    class_count: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of draws, and the number of parameters."""
        return self.source.shape

    def __getitem__(self, draws: slice) -> np.ndarray:
        block = np.array(self.source[draws])
        class_count = self.class_count
        slopes = block[:, class_count : class_count * (1 + len(self.column_means))]
        block[:, :class_count] -= self.column_means @ slopes.reshape(len(block), -1, class_count)
        return block


def uncentre_intercept(draws: Draws, column_means: np.ndarray, class_count: int) -> Draws:
    """Return the draws with the intercept of the raw predictors. Draws on disk stay there.

    Args:
        draws: The centred draws, which begin with the intercept and then the common slopes.
        column_means: What was subtracted from each common column.
        class_count: The number of coefficients that each column has.
    """
    corrected = _UncentredDraws(draws.source, column_means, class_count)
    if isinstance(draws.source, np.ndarray):
        return Draws(corrected[:], draws.chains)
    return Draws(corrected, draws.chains)
