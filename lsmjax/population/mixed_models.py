"""Population means of a frequentist mixed model.

The parameters are the coefficients, then a Cholesky factor of each term's covariance, so that the
delta method carries the uncertainty of the variances into every standard error.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from lsmjax.engine.errors import LsmjaxError
from lsmjax.likelihood.random_effects import in_span
from lsmjax.model.model import LinearPredictor, Model
from lsmjax.model.rows import Rows
from lsmjax.model.terms import Terms
from lsmjax.population.interface import Population
from lsmjax.population.new_groups import Widened, chosen_terms, group_names
from lsmjax.population.quadrature import RESIDUAL_LEFT, RESIDUAL_TAKEN, population_note
from lsmjax.uncertainty.wald import Wald

_NO_CHANGE = "integrate= changes nothing: on a linear scale, these are population means already"


@dataclasses.dataclass(frozen=True, eq=False)
class Component:
    """One random term.

    Attributes:
        groups: The variables that define its groups.
        codes: Each row's group.
        columns: What a new group's effects multiply in each row, if that is known.
        covariance: As in `RandomTerm`.
        design: Terms that span the columns, for when the fixed effects' do not.
    """

    name: str
    groups: frozenset[str]
    codes: np.ndarray
    columns: np.ndarray | None
    covariance: np.ndarray | float
    design: tuple[Terms, Rows] | None = None

    @property
    def matrix(self) -> np.ndarray:
        """The covariance of the effects that `columns` multiply."""
        if np.ndim(self.covariance):
            return np.asarray(self.covariance)
        return self.covariance * np.eye(np.asarray(self.columns).shape[1])


@dataclasses.dataclass(frozen=True, eq=False)
class MixedModelPopulation(Population):
    """What makes a mixed model's population means.

    Attributes:
        joint: The covariance of the coefficients and each term's lower triangle, or what gives it.
            None for a linear model, which has that, and whose residual is integrated out too.
    """

    components: tuple[Component, ...]
    joint: np.ndarray | Callable[[], np.ndarray] | None = None

    def computed(self) -> np.ndarray | None:
        """`joint`, without the fit that it may need."""
        return self.joint() if callable(self.joint) else self.joint

    def offered(self, model: Model) -> Model:
        """The model, able to serve `integrate=`."""
        typical = (
            "Means are for a typical group, with the random effects of "
            f"{' and '.join(group_names(self.components))} at 0; integrate=True gives population "
            "means"
        )
        return dataclasses.replace(model, population=self, typical=typical)

    def covariance_matrices(self, model: Model) -> list[np.ndarray]:
        """Those of the terms and, in a linear model, of the residual."""
        own = [component.covariance for component in self.components]
        if self.joint is None:
            assert model.sigma is not None
            own.append(float(model.sigma.value) ** 2)
        return list(map(np.atleast_2d, own))

    @property
    def term_names(self) -> tuple[str, ...]:
        return tuple(component.name for component in self.components)

    def integrate(self, model: Model, groups: Sequence[str]) -> Model:
        return self.integrate_around(model, groups, self.covariance_matrices(model))

    def integrate_around(
        self, model: Model, groups: Sequence[str], centres: Sequence[np.ndarray]
    ) -> Model:
        chosen, every = chosen_terms(self.components, groups), list(self.components)
        if model.link is None and model.tran is None:
            return dataclasses.replace(model, notes=(_NO_CHANGE, *model.notes))
        wald = model.uncertainty
        assert isinstance(wald, Wald)
        notes = [population_note(group_names(chosen))]
        if self.joint is None:
            assert model.sigma is not None
            model.sigma.check_unit("Scale the weights so that the row you mean has 1, and refit.")
            ones, sd = np.ones((model.rows.count, 1)), float(model.sigma.value)
            residual = Component("residual", frozenset(), ones[:0, 0], ones, sd**2)
            chosen, every = [*chosen, residual], [*every, residual]
            notes.append(RESIDUAL_TAKEN + ", at a weight of 1" * (model.rows.weights is not None))
        elif model.tran is not None:
            notes.append(RESIDUAL_LEFT)
        if others := [component for component in every if component not in chosen]:
            notes.append(f"The random effects of {' and '.join(group_names(others))} are set to 0")
        notes.append("SEs include the uncertainty of the variances")
        wide = _widened(model, chosen, self._uncertainty(wald, chosen, every, centres))
        found = wide.integrated(model, np.ones((1, 1)))
        notes += [*found.notes, *model.notes]
        return dataclasses.replace(found, notes=tuple(notes), origins=model.origins)

    def draws_as_cholesky_factors(
        self, groups: Sequence[str], estimate: np.ndarray, draws: np.ndarray
    ) -> np.ndarray:
        """Normal draws of the factors, as the factors of normal draws of the covariances.

        A small SD has a vast standard error, whose square would swamp the variance.
        """
        orders = [len(np.atleast_2d(c.covariance)) for c in chosen_terms(self.components, groups)]
        parts, start = [], 0
        for order in orders + [1] * (self.joint is None):
            entries, (rows, columns) = _entries(order), np.tril_indices(order)
            own = slice(start, start := start + len(entries))
            root, drawn = (np.tensordot(x[..., own], entries, 1) for x in (estimate, draws))
            parts.append(_root(drawn @ root.T + root @ drawn.mT - root @ root.T)[:, rows, columns])
        return np.hstack(parts)

    def _uncertainty(
        self,
        wald: Wald,
        chosen: Sequence[Component],
        every: Sequence[Component],
        about: Sequence[np.ndarray],
    ) -> Wald:
        """That of the coefficients and of the chosen terms' factors."""
        joint = _independent(wald) if (own := self.computed()) is None else own
        if np.isnan(joint).any():
            raise LsmjaxError(
                "integrate= needs the uncertainty of the variances, but this fit's information "
                "matrix is not positive definite: it is not at a maximum, or the data cannot tell "
                "its random terms apart. Refit with another optimiser or fewer random effects."
            )
        coef, maps = [wald.coef], [np.eye(wald.width)]
        for component, centre in zip(every, about, strict=True):
            root, slopes = _factor(centre)
            away = (component.covariance - centre)[np.tril_indices(len(centre))]
            coef += [root + slopes @ away] * (component in chosen)
            maps.append(slopes if component in chosen else slopes[:0])
        change = scipy.linalg.block_diag(*maps)
        return dataclasses.replace(wald, coef=np.concatenate(coef), vcov=change @ joint @ change.T)


def _independent(wald: Wald) -> np.ndarray:
    """In a linear model the estimates of the coefficients and the variances are uncorrelated."""
    assert wald.mixed is not None
    try:
        return scipy.linalg.block_diag(wald.vcov, wald.mixed.estimate[1])
    except LsmjaxError as error:
        raise LsmjaxError(
            "integrate= needs the uncertainty of the variances, as Satterthwaite's df do. "
            f"{error.cause}"
        ) from None


def _units(covariance: np.ndarray) -> np.ndarray:
    sd = np.sqrt(abs(covariance.diagonal(axis1=-2, axis2=-1)))
    return np.where(sd > 0, sd, 1)[..., None]


def _root(covariance: np.ndarray) -> np.ndarray:
    """The Cholesky factor of each matrix, with any negative eigenvalues taken as 0."""
    unit = _units(covariance)
    values, vectors = np.linalg.eigh(covariance / (unit * unit.mT))
    scaled = vectors * np.sqrt(values.clip(0))[..., None, :]
    root = np.asarray(np.linalg.qr(scaled.mT, mode="r")).mT
    return unit * root * np.where(root.diagonal(axis1=-2, axis2=-1) < 0, -1, 1)[..., None, :]


def _factor(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries of a Cholesky factor, and their derivatives in the covariance's.

    The covariance may be singular. It then has no uncertainty in the directions that are lost.
    """
    unit = _units(covariance)[:, 0]
    root = _root(covariance) / unit[:, None]
    rows, columns = np.tril_indices(len(root))
    moved = _entries(len(root)) @ root.T
    slopes = np.linalg.pinv((moved + moved.mT)[:, rows, columns].T, rcond=1e-7)
    left, right = unit[rows], unit[columns]
    return root[rows, columns] * left, left[:, None] * slopes / (left * right)


def _entries(order: int) -> np.ndarray:
    """For each entry of a lower triangle, the matrix with a 1 there."""
    return np.eye(order**2).reshape(order, order, order, order)[np.tril_indices(order)]


def _widened(model: Model, components: Sequence[Component], wald: Wald) -> Widened:
    """With a further linear predictor for each column of each term's factor."""
    assert isinstance(model.predictor, LinearPredictor)
    terms, rows, names = model.predictor.terms, model.rows, list(model.parameters.names)
    own = model.predictor.loadings
    parts = [np.eye(len(names))[None] if own is None else own]
    for component in components:
        terms, rows, change = _spanning(terms, rows, component)
        is_matrix = np.ndim(component.covariance)
        entries = _entries(change.shape[1]) if is_matrix else np.eye(change.shape[1])[None]
        parts.append(np.pad((change @ entries).T, [(0, 0), (0, 0), (len(names), 0)]))
        places = zip(*np.tril_indices(change.shape[1]), strict=True)
        names += (
            [f"chol({component.name})[{i}, {j}]" for i, j in places]
            if len(entries) > 1
            else [f"sd({component.name})"]
        )
    shape = len(terms.names), len(names)
    loadings = np.concatenate(
        [np.pad(p, [(0, 0), *((0, n) for n in np.subtract(shape, p.shape[1:]))]) for p in parts]
    )
    return Widened(terms, rows, loadings, np.zeros(len(loadings) - 1, int), tuple(names), wald)


def _spanning(terms: Terms, rows: Rows, component: Component) -> tuple[Terms, Rows, np.ndarray]:
    """The design, extended if need be, and the combinations of it that are a term's columns."""
    if (columns := component.columns) is not None:
        matrix = np.asarray(terms.matrix(rows.columns, rows.count))
        if (change := in_span(matrix, columns)) is not None:
            return terms, rows, change
    if columns is not None and component.design is not None:
        own, its = component.design
        shared = its.predictors.keys() & rows.predictors.keys()
        change = in_span(np.asarray(own.matrix(its.columns, its.count)), columns)
        if change is not None and all(
            np.array_equal(its.columns[n], rows.columns[n]) for n in shared
        ):
            change = np.pad(change, [(len(terms.names), 0), (0, 0)])
            return terms.beside(own), rows.joined(its.predictors), change
    raise LsmjaxError(
        f"The random effects {component.name!r} multiply columns that cannot be found on the grid, "
        "so they cannot be integrated out. Give each random slope a fixed slope too, and refit."
    )
