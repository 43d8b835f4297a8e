"""The estimates of a model that lsmjax fitted, in the user's own coefficients."""

import dataclasses
import itertools
from collections.abc import Hashable, Sequence

import numpy as np
import scipy.linalg

from lsmjax.fitting.mixed.equations import Equation
from lsmjax.fitting.mixed.heads import CurveValue
from lsmjax.fitting.mixed.standardizing import StandardEffects
from lsmjax.formulas.design import Design
from lsmjax.likelihood.quasi_newton import Minimum
from lsmjax.likelihood.random_effects import MixedFit
from lsmjax.uncertainty.satterthwaite import SatterthwaiteDf


@dataclasses.dataclass(frozen=True, eq=False)
class FittedModel:
    """A fitted model, from which each mode's predictions can be made.

    The *coefficients* are those of each equation in turn. An ordinal model's equation "cuts" has a
    set of them for each cut. Where a design has a working basis, they are its working parameters.

    Attributes:
        family: The family's name.
        link: The name of the mean's link.
        equations: The linear predictors, with their estimated random terms.
        coef: The coefficients.
        joint_vcov: Their covariance, followed by that of the lower triangle of each random term's.
        is_estimated: A mask of the coefficients that are not held at 0, as redundant ones are.
        log_likelihood: The maximized log-likelihood.
        parameter_count: The number of parameters that were estimated.
        reml: Whether that is the restricted likelihood.
        response: The response's name.
        classes: The classes of an ordinal response.
        weights: Each row's prior weight times its trials, if there are either.
        offset: Each row's offset, if there is one.
        notes: What every table should say of the fit.
        residual_df: The df of a least-squares fit without random effects, and otherwise infinite.
        linear: For a linear model with one residual variance, its variances with their df methods.
        df_rule: For one with several, Satterthwaite's rule.
        curve: For a nonlinear model, the curve.
        curve_design: The design of that curve's covariates, and of the response.
        is_informative: For a hurdle model, a mask of the rows whose response is not 0.
    """

    family: str
    link: str
    equations: tuple[Equation, ...]
    coef: np.ndarray
    joint_vcov: np.ndarray
    is_estimated: np.ndarray
    log_likelihood: float
    parameter_count: int
    reml: bool = False
    response: str = ""
    classes: tuple[Hashable, ...] = ()
    weights: np.ndarray | None = None
    offset: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    residual_df: float = np.inf
    linear: MixedFit | None = None
    df_rule: SatterthwaiteDf | None = None
    curve: CurveValue | None = None
    curve_design: Design | None = None
    is_informative: np.ndarray | None = None

    @property
    def vcov(self) -> np.ndarray:
        """The covariance of the coefficients."""
        return self.joint_vcov[: len(self.coef), : len(self.coef)]

    @property
    def cut_labels(self) -> list[str]:
        """The names of an ordinal model's cuts, such as "low|high"."""
        return [f"{lower}|{upper}" for lower, upper in itertools.pairwise(self.classes)]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the coefficients."""
        return tuple(
            name
            for equation in self.equations
            for name in coefficient_names(equation, self.cut_labels)
        )

    def find(self, name: str) -> Equation | None:
        """Return the equation of this name, if the model has one."""
        return next((equation for equation in self.equations if equation.name == name), None)

    def positions(self, equation: Equation) -> slice:
        """Return where an equation's coefficients lie among them all."""
        widths = [len(self.to_coef(other)) for other in self.equations]
        start = sum(widths[: self.equations.index(equation)])
        return slice(start, start + len(self.to_coef(equation)))

    def to_coef(self, equation: Equation) -> np.ndarray:
        """Return the map from an equation's coefficients to those of its design's own columns."""
        design = equation.design
        to_coef = np.eye(len(design.terms.names)) if design.basis is None else design.basis.to_coef
        copies = len(self.cut_labels) if equation.name == "cuts" else 1
        return np.kron(np.eye(copies), to_coef)


def coefficient_names(equation: Equation, cut_labels: Sequence[str] = ()) -> list[str]:
    """Return the names of an equation's coefficients. Only the mean's go without its name."""
    columns = equation.design.terms.names
    if equation.name == "cuts":
        return [
            cut if name == "Intercept" else f"{cut}: {name}"
            for cut in cut_labels
            for name in columns
        ]
    if equation.name == "mean":
        return list(columns)
    return [f"{equation.name}: {name}" for name in columns]


def in_user_units(
    family: str,
    link: str,
    equations: Sequence[Equation],
    to_coef: Sequence[np.ndarray],
    effects: StandardEffects,
    minimum: Minimum,
) -> FittedModel:
    """Convert an estimate in standard parameters, which are free of units, to the user's own.

    Args:
        family: The family's name.
        link: The link's name.
        equations: The model's equations.
        to_coef: For each, the map from its standard coefficients to its own.
        effects: The random terms, with standard columns.
        minimum: The standard coefficients and then the entries of the effects' factor, at the
            minimum of the negative log-likelihood.
    """
    to_all_coef = scipy.linalg.block_diag(*to_coef)
    coefficients, entries = np.split(minimum.point.parameters, [to_all_coef.shape[1]])
    jacobian = scipy.linalg.block_diag(to_all_coef, effects.covariance_jacobian(entries))
    covariances = iter(effects.covariances(entries))
    estimated_equations = []
    for equation in equations:
        terms = [
            dataclasses.replace(term, covariance=next(covariances))
            for term in equation.random_terms
        ]
        estimated_equations.append(dataclasses.replace(equation, random_terms=tuple(terms)))
    return FittedModel(
        family,
        link,
        tuple(estimated_equations),
        to_all_coef @ coefficients,
        jacobian @ minimum.vcov @ jacobian.T,
        to_all_coef.any(axis=1),
        -minimum.point.value,
        len(minimum.point.parameters),
    )
