"""Population means of a frequentist mixed model.

The variances of the random effects are estimates too, and the mean over groups depends on them. So
the integrated model's parameters are the coefficients, followed by the entries of a Cholesky factor
L of each random term's covariance L L'. The delta method then carries the uncertainty of the
variances into every standard error.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from lsmjax.engine.eigen import diagonal_scale, scaled_eigh
from lsmjax.engine.errors import LsmjaxError
from lsmjax.likelihood.random_effects import in_span
from lsmjax.model.model import LinearPredictor, Model
from lsmjax.model.rows import Rows
from lsmjax.model.terms import Terms
from lsmjax.population.interface import Population
from lsmjax.population.new_groups import WidenedModel, group_names, select_random_terms
from lsmjax.population.notes import (
    RESIDUAL_INTEGRATED_NOTE,
    RESIDUAL_NOT_INTEGRATED_NOTE,
    population_note,
)
from lsmjax.uncertainty.wald import Wald

_NO_CHANGE = "integrate= changes nothing: on a linear scale, these are population means already"


@dataclasses.dataclass(frozen=True, eq=False)
class FittedRandomTerm:
    """One random term of a fit, such as `(1 + x | subject)`, as it acts in a new group.

    Attributes:
        name: The term's name, for parameters' names and for errors.
        groups: The names of the variables that define its groups.
        codes: The number of each fitted row's group.
        columns: What a new group's effects multiply in each row, of shape (rows, effects), or None
            if that is not known.
        covariance: The covariance matrix of one group's effects, or one variance if the effects are
            independent and share it.
        design: Terms that can rebuild `columns` on a grid, with their rows, for when the fixed
            effects' terms cannot.
        effect_names: The name of each of the columns, if that is known.
        channel: If the model has several equations, the position of the one that the term enters.
    """

    name: str
    groups: frozenset[str]
    codes: np.ndarray
    columns: np.ndarray | None
    covariance: np.ndarray | float
    design: tuple[Terms, Rows] | None = None
    effect_names: tuple[str, ...] = dataclasses.field(default=(), kw_only=True)
    channel: int = dataclasses.field(default=0, kw_only=True)

    @property
    def covariance_matrix(self) -> np.ndarray:
        """The covariance of one group's effects, as a matrix even if they share one variance."""
        if np.ndim(self.covariance):
            return np.asarray(self.covariance)
        return self.covariance * np.eye(np.asarray(self.columns).shape[1])


@dataclasses.dataclass(frozen=True, eq=False)
class MixedModelPopulation(Population):
    """The estimated random effects' distribution of a frequentist fit, which serves `integrate=`.

    Attributes:
        random_terms: The fit's random terms.
        joint_vcov: For a generalised model, the covariance of the estimates of the coefficients
            and of the lower triangle of each term's covariance. It may be a function that computes
            that when it is needed. It is None for a linear model, whose own uncertainty has it.
        channel_loadings: If the model has several linear predictors, the multiple of each of its
            equations in each of them, of shape (equations, linear predictors).
    """

    random_terms: tuple[FittedRandomTerm, ...]
    joint_vcov: np.ndarray | Callable[[], np.ndarray] | None = None
    channel_loadings: np.ndarray | None = None

    @property
    def is_linear(self) -> bool:
        """Whether this is a linear mixed model, whose residual is integrated like a random term."""
        return self.joint_vcov is None

    @property
    def term_names(self) -> tuple[str, ...]:
        """The names of the random terms."""
        return tuple(term.name for term in self.random_terms)

    def evaluate_joint_vcov(self) -> np.ndarray | None:
        """Return `joint_vcov` as an array, which no longer depends on the user's fit."""
        if callable(self.joint_vcov):
            return self.joint_vcov()
        return self.joint_vcov

    def enable_integration(self, model: Model) -> Model:
        """Return a fit's model with this population attached, so that it can serve `integrate=`."""
        typical_note = (
            "Means are for a typical group, with the random effects of "
            f"{' and '.join(group_names(self.random_terms))} at 0; integrate=True gives population "
            "means"
        )
        return dataclasses.replace(model, population=self, typical=typical_note)

    def covariance_matrices(self, model: Model) -> list[np.ndarray]:
        """Return the covariance matrix of each random term.

        A linear mixed model's residual is integrated out like a random term, so its variance comes
        last, as a 1 x 1 matrix.
        """
        covariances = [term.covariance for term in self.random_terms]
        if self.is_linear:
            covariances.append(_residual_term(model).covariance)
        return [np.atleast_2d(covariance) for covariance in covariances]

    def integrate(self, model: Model, groups: Sequence[str]) -> Model:
        """Return the model of the mean response over new groups, at the fit's own variances."""
        return self.integrate_around(model, groups, self.covariance_matrices(model))

    def integrate_around(
        self, model: Model, groups: Sequence[str], centres: Sequence[np.ndarray]
    ) -> Model:
        """Return the model of the mean response, with Cholesky factors linearised at `centres`.

        Args:
            model: The fit's model.
            groups: The grouping variables to integrate over. If it is empty, all of them are.
            centres: One matrix for each of `covariance_matrices`.
        """
        all_terms = list(self.random_terms)
        integrated_terms = select_random_terms(all_terms, groups)
        if model.has_linear_scale:
            return dataclasses.replace(model, notes=(_NO_CHANGE, *model.notes))
        notes = self._integration_notes(model, integrated_terms)
        if self.is_linear:
            assert model.sigma is not None
            model.sigma.check_unit("Scale the weights so that the row you mean has 1, and refit.")
            residual = _residual_term(model)
            all_terms.append(residual)
            integrated_terms.append(residual)

        wald = model.uncertainty
        assert isinstance(wald, Wald)
        joint_vcov = self._checked_joint_vcov(wald)
        widened_wald = _add_cholesky_factors(wald, joint_vcov, all_terms, integrated_terms, centres)
        widened = _add_random_effect_predictors(model, integrated_terms, widened_wald)
        loadings = np.ones((1, 1)) if self.channel_loadings is None else self.channel_loadings
        integrated = widened.integrate(model, loadings)
        return dataclasses.replace(
            integrated, notes=(*notes, *integrated.notes, *model.notes), origins=model.origins
        )

    def draws_as_cholesky_factors(
        self, groups: Sequence[str], estimate: np.ndarray, draws: np.ndarray
    ) -> np.ndarray:
        """Turn normal draws of the Cholesky factors into the factors of normal covariances.

        A small SD has a vast standard error, and the squares of its draws would swamp the variance.
        So a draw D around the factor L is read as the covariance D L' + L D' - L L', which is the
        linear approximation to D D', and that matrix is factored again.

        Args:
            groups: The grouping variables that were integrated over.
            estimate: The factors' lower triangles, end to end, of shape (entries,).
            draws: Normal draws around that estimate, of shape (draws, entries).
        """
        integrated_terms = select_random_terms(self.random_terms, groups)
        orders = [len(np.atleast_2d(term.covariance)) for term in integrated_terms]
        if self.is_linear:
            orders.append(1)
        factor_draws = []
        start = 0
        for order in orders:
            basis = _lower_triangle_basis(order)
            entries = slice(start, start + len(basis))
            start += len(basis)
            factor = np.tensordot(estimate[entries], basis, axes=1)
            drawn = np.tensordot(draws[:, entries], basis, axes=1)
            covariances = drawn @ factor.T + factor @ drawn.mT - factor @ factor.T
            rows, columns = np.tril_indices(order)
            factor_draws.append(_semidefinite_cholesky(covariances)[:, rows, columns])
        return np.hstack(factor_draws)

    def _integration_notes(
        self, model: Model, integrated_terms: Sequence[FittedRandomTerm]
    ) -> list[str]:
        """Return the notes that say what is integrated out, and what is not."""
        notes = [population_note(group_names(integrated_terms))]
        if self.is_linear and model.rows.weights is not None:
            notes.append(f"{RESIDUAL_INTEGRATED_NOTE}, at a weight of 1")
        elif self.is_linear:
            notes.append(RESIDUAL_INTEGRATED_NOTE)
        elif model.tran is not None:
            notes.append(RESIDUAL_NOT_INTEGRATED_NOTE)
        zeroed_terms = [term for term in self.random_terms if term not in integrated_terms]
        if zeroed_terms:
            zeroed_groups = " and ".join(group_names(zeroed_terms))
            notes.append(f"The random effects of {zeroed_groups} are set to 0")
        notes.append("SEs include the uncertainty of the variances")
        return notes

    def _checked_joint_vcov(self, wald: Wald) -> np.ndarray:
        """Return the covariance of the estimated coefficients and variances, if there is one."""
        joint_vcov = self.evaluate_joint_vcov()
        if joint_vcov is None:
            joint_vcov = _linear_model_joint_vcov(wald)
        if np.isnan(joint_vcov).any():
            raise LsmjaxError(
                "integrate= needs the uncertainty of the variances, but this fit's information "
                "matrix is not positive definite: it is not at a maximum, or the data cannot tell "
                "its random terms apart. Refit with another optimiser or fewer random effects."
            )
        return joint_vcov


def _residual_term(model: Model) -> FittedRandomTerm:
    """Return a linear model's residual as a random intercept, which belongs to no group."""
    assert model.sigma is not None
    intercept = np.ones((model.rows.count, 1))
    variance = float(model.sigma.value) ** 2
    return FittedRandomTerm("residual", frozenset(), np.empty(0), intercept, variance)


def _linear_model_joint_vcov(wald: Wald) -> np.ndarray:
    """Return the covariance of a linear model's coefficients and variances, as two blocks."""
    assert wald.mixed is not None
    try:
        _, variance_vcov = wald.mixed.estimate
    except LsmjaxError as error:
        raise LsmjaxError(
            "integrate= needs the uncertainty of the variances, as Satterthwaite's df do. "
            f"{error.cause}"
        ) from None
    return scipy.linalg.block_diag(wald.vcov, variance_vcov)


def _add_cholesky_factors(
    wald: Wald,
    joint_vcov: np.ndarray,
    all_terms: Sequence[FittedRandomTerm],
    integrated_terms: Sequence[FittedRandomTerm],
    centres: Sequence[np.ndarray],
) -> Wald:
    """Append the integrated terms' Cholesky factors to the coefficients, by the delta method.

    A mean over new groups depends on the random effects' covariance, so its SE must count the
    uncertainty of that too. For one fit, each centre is the term's own estimate. Fits that are to
    be pooled share their centres, so that their parameters are on one scale.

    Args:
        wald: The estimate and covariance of the coefficients.
        joint_vcov: The covariance of the coefficients and of every term's covariance entries.
        all_terms: Every term, in the order of `joint_vcov`.
        integrated_terms: Those whose factors become parameters.
        centres: For every term, the covariance matrix around which its factor is linearised.
    """
    estimates = [wald.coef]
    jacobians = [np.eye(wald.width)]
    for term, centre in zip(all_terms, centres, strict=True):
        factor_entries, jacobian = _cholesky_with_jacobian(centre)
        if term in integrated_terms:
            departure = (term.covariance - centre)[np.tril_indices(len(centre))]
            estimates.append(factor_entries + jacobian @ departure)
            jacobians.append(jacobian)
        else:
            # A block without rows passes over this term's part of the joint covariance.
            jacobians.append(jacobian[:0])
    joint_jacobian = scipy.linalg.block_diag(*jacobians)
    vcov = joint_jacobian @ joint_vcov @ joint_jacobian.T
    # Near a singular covariance, the Jacobian is large enough for rounding to spoil the symmetry.
    vcov = (vcov + vcov.T) / 2
    return dataclasses.replace(wald, coef=np.concatenate(estimates), vcov=vcov)


def _semidefinite_cholesky(covariances: np.ndarray) -> np.ndarray:
    """Return a lower triangular L with L L' equal to each matrix, of shape (..., order, order).

    A matrix may be singular, and any negative eigenvalues are taken as 0.
    """
    eigenvalues, eigenvectors, sds = scaled_eigh(covariances)
    square_root = eigenvectors * np.sqrt(eigenvalues.clip(0))[..., None, :]
    triangle = np.asarray(np.linalg.qr(square_root.mT, mode="r")).mT
    diagonal_signs = np.where(triangle.diagonal(axis1=-2, axis2=-1) < 0, -1, 1)
    return sds[..., None] * triangle * diagonal_signs[..., None, :]


def _cholesky_with_jacobian(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower triangle of a Cholesky factor L, and its Jacobian in the covariance's.

    The covariance S = L L' changes by dS = dL L' + L dL', and the Jacobian is the pseudo-inverse of
    that linear map. So a singular covariance has no uncertainty in the directions that it lacks.
    The work is done on the correlation scale, where one threshold suits every entry.
    """
    sds = diagonal_scale(covariance)
    factor = _semidefinite_cholesky(covariance) / sds[:, None]
    rows, columns = np.tril_indices(len(factor))
    half_changes = _lower_triangle_basis(len(factor)) @ factor.T
    covariance_changes = (half_changes + half_changes.mT)[:, rows, columns].T
    jacobian = np.linalg.pinv(covariance_changes, rcond=1e-7)
    factor_units = sds[rows]
    covariance_units = sds[rows] * sds[columns]
    return factor[rows, columns] * factor_units, factor_units[:, None] * jacobian / covariance_units


def _lower_triangle_basis(order: int) -> np.ndarray:
    """Return, for each entry of a lower triangle, the matrix that is 1 there and 0 elsewhere."""
    return np.eye(order**2).reshape(order, order, order, order)[np.tril_indices(order)]


def _add_random_effect_predictors(
    model: Model, random_terms: Sequence[FittedRandomTerm], wald: Wald
) -> WidenedModel:
    """Add a linear predictor for each column of Z L, where Z holds a term's columns.

    A new group's effects then have a variance, in each row, that is the sum of their squares.

    Args:
        model: The fit's model.
        random_terms: The terms to integrate over.
        wald: The uncertainty of the coefficients, followed by those terms' Cholesky factors L.
    """
    assert isinstance(model.predictor, LinearPredictor)
    terms = model.predictor.terms
    rows = model.rows
    names = list(model.parameters.names)
    # Each block has shape (linear predictors, columns so far, parameters so far).
    if model.predictor.loadings is None:
        blocks = [np.eye(len(names))[None]]
    else:
        blocks = [model.predictor.loadings]
    channels = []
    for term in random_terms:
        terms, rows, combinations = _express_in_design(terms, rows, term)
        effect_count = combinations.shape[1]
        has_one_sd = not np.ndim(term.covariance) or effect_count == 1
        if has_one_sd:
            factor_basis = np.eye(effect_count)[None]
            factor_names = [f"sd({term.name})"]
        else:
            factor_basis = _lower_triangle_basis(effect_count)
            entries = zip(*np.tril_indices(effect_count), strict=True)
            factor_names = [f"chol({term.name})[{i}, {j}]" for i, j in entries]
        on_factor = (combinations @ factor_basis).T
        blocks.append(np.pad(on_factor, [(0, 0), (0, 0), (len(names), 0)]))
        names += factor_names
        channels += [term.channel] * len(on_factor)

    padded_blocks = []
    for block in blocks:
        _, column_count, parameter_count = block.shape
        padding = [(0, 0), (0, len(terms.names) - column_count), (0, len(names) - parameter_count)]
        padded_blocks.append(np.pad(block, padding))
    loadings = np.concatenate(padded_blocks)
    return WidenedModel(terms, rows, loadings, np.array(channels), tuple(names), wald)


def _express_in_design(
    terms: Terms, rows: Rows, random_term: FittedRandomTerm
) -> tuple[Terms, Rows, np.ndarray]:
    """Write a random term's columns Z as X C, where the design X can be rebuilt on a grid.

    Returns:
        The terms of X, and their rows: those given, or else extended by the random term's own
        design. Then the matrix C, of shape (design columns, effects).
    """
    columns = random_term.columns
    if columns is not None:
        combinations = in_span(np.asarray(terms.matrix(rows.columns, rows.count)), columns)
        if combinations is not None:
            return terms, rows, combinations
    if columns is not None and random_term.design is not None:
        extra_terms, extra_rows = random_term.design
        extra_matrix = np.asarray(extra_terms.matrix(extra_rows.columns, extra_rows.count))
        combinations = in_span(extra_matrix, columns)
        shared_names = extra_rows.predictors.keys() & rows.predictors.keys()
        predictors_agree = all(
            np.array_equal(extra_rows.columns[name], rows.columns[name]) for name in shared_names
        )
        if combinations is not None and predictors_agree:
            combinations = np.pad(combinations, [(len(terms.names), 0), (0, 0)])
            return terms.beside(extra_terms), rows.joined(extra_rows.predictors), combinations
    raise LsmjaxError(
        f"The random effects {random_term.name!r} multiply columns that cannot be found on the "
        "grid, so they cannot be integrated out. Give each random slope a fixed slope too, and "
        "refit."
    )
