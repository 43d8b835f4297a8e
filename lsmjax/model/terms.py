"""A design matrix as a sum of terms, each a product of pieces that can be rebuilt on any rows."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence

import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array, Namespace, namespace, pytree, static
from lsmjax.engine.derivatives import with_slope
from lsmjax.engine.errors import LsmjaxError
from lsmjax.engine.precision import float64
from lsmjax.model.differences import extrapolated_slope
from lsmjax.model.rows import Columns


class TermPiece(abc.ABC):
    """A piece as a term holds it: a few columns that depend on `variables`, row by row."""

    variables: tuple[str, ...]

    @abc.abstractmethod
    def values(self, columns: Columns) -> Array:
        """The piece's columns, of shape (rows, width); a JAX array if any input is one."""

    def slope(self, columns: Columns, variable: str) -> Array:
        """The derivative of `values` in one covariate."""
        raise LsmjaxError(f"{variable!r} enters the model as a factor, so it has no trend.")


@dataclasses.dataclass(frozen=True, eq=False)
class Coding(TermPiece):
    """A factor's coding: `matrix` has one row for each of the factor's levels."""

    variables: tuple[str]
    matrix: np.ndarray

    def values(self, columns: Columns) -> Array:
        return self.matrix[columns[self.variables[0]]]


@dataclasses.dataclass(frozen=True, eq=False)
class Plain(TermPiece):
    """A covariate as it stands."""

    variables: tuple[str]

    def values(self, columns: Columns) -> Array:
        return columns[self.variables[0]][:, None]

    def slope(self, columns: Columns, variable: str) -> Array:
        return np.ones((len(columns[variable]), 1))


@dataclasses.dataclass(frozen=True, eq=False)
class Basis(TermPiece):
    """Any other function of predictors, such as `np.log(x)`, `bs(x, df=4)` or `C(x > 3)`.

    Attributes:
        label: Its text in the formula.
        evaluate: From NumPy columns (factors as codes) to an array of shape (rows, width).
        traceable: The same for columns that may be JAX tracers, if it has such a form.
        spans: Each covariate's range in the data, which sizes difference quotients.
        doubts: If it was worked out from its values, finds the rows whose value those do not show.
        on_source_columns: If its one variable is a factor that has `source_columns`, the same piece
            as a function of those columns. It is not stored.
    """

    variables: tuple[str, ...]
    label: str
    evaluate: Callable[[Columns], Array]
    traceable: Callable[[Columns], Array] | None = None
    spans: dict[str, float] = dataclasses.field(default_factory=dict)
    doubts: Callable[[Columns], np.ndarray] | None = None
    on_source_columns: "TermPiece | None" = dataclasses.field(default=None, kw_only=True)

    def values(self, columns: Columns) -> Array:
        own = {name: columns[name] for name in self.variables}
        if namespace(*own.values()) is jnp:
            return self._jax_form()(own)
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.evaluate(own), dtype=float)
        except LsmjaxError:
            raise
        except Exception as error:  # The formula engine and the user's functions raise anything.
            cause = str(error).partition("\n")[0]
            raise LsmjaxError(
                f"The term {self.label} cannot be evaluated at these values ({cause}). "
                "Choose values inside its domain with at=."
            ) from error
        return self._finite(values, own, "is not defined")

    def slope(self, columns: Columns, variable: str) -> Array:
        own = {name: columns[name] for name in self.variables}
        if namespace(*own.values()) is jnp:
            return self._jvp(own, variable)
        self.values(own)
        if self.traceable is None:
            span = self.spans.get(variable) or float(np.abs(own[variable]).max()) or 1.0
            slope = extrapolated_slope(lambda at: np.asarray(self.values(at)), own, variable, span)
        else:
            with float64():
                slope = np.asarray(self._jvp(own, variable))
        return self._finite(slope, own, "has no derivative")

    def _jvp(self, own: Columns, variable: str) -> Array:
        others = {name: column for name, column in own.items() if name != variable}
        return with_slope(_InOneVariable(others, self._jax_form(), variable), own[variable])[1]

    def _jax_form(self) -> Callable[[Columns], Array]:
        if self.traceable is None:
            raise LsmjaxError(
                f"JAX cannot trace the term {self.label}. Write it with arithmetic, NumPy "
                "functions, center, scale, poly and bs, or give the values through at=."
            )
        return self.traceable

    def _finite(self, values: np.ndarray, own: Columns, fault: str) -> np.ndarray:
        bad = ~np.isfinite(values).all(axis=1)
        if bad.any():
            numeric = [name for name in own if own[name].dtype.kind == "f"]
            where = ", ".join(f"{name} = {own[name][bad.argmax()]:g}" for name in numeric)
            raise LsmjaxError(
                f"The term {self.label} {fault} at {where or 'these levels'}. Choose values "
                "inside its domain with at=."
            )
        return values


@pytree
class _InOneVariable:
    others: Columns
    form: Callable[[Columns], Array] = static()
    variable: str = static()

    def __call__(self, x: Array) -> Array:
        return self.form({**self.others, self.variable: x}) * 1.0


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """A product of pieces. The intercept has none.

    Attributes:
        parts: The pieces.
        positions: The design column of each combination of the pieces' columns: an integer array
            with one axis for each piece. -1 marks a combination that the design leaves out.
    """

    parts: tuple[TermPiece, ...]
    positions: np.ndarray

    @functools.cached_property
    def variables(self) -> frozenset[str]:
        """The predictors that the term depends on."""
        return frozenset(name for piece in self.parts for name in piece.variables)

    def product(self, which: Iterable[int], columns: Columns) -> Array:
        """The product of some pieces, with a leading axis of rows and one axis for every piece."""
        product: Array | None = None
        for i in which:
            values = self.parts[i].values(columns)
            shape = [len(values)] + [1] * len(self.parts)
            shape[i + 1] = values.shape[1]
            product = values.reshape(shape) if product is None else product * values.reshape(shape)
        return np.ones(()) if product is None else product


@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """The terms of a design, and the names of its columns. Terms that share a column add up."""

    terms: tuple[Term, ...]
    names: tuple[str, ...]

    def matrix(self, columns: Columns, count: int) -> Array:
        """The design matrix of `count` rows."""
        products = (term.product(range(len(term.parts)), columns) for term in self.terms)
        return self.assemble(products, count, namespace(*columns.values()))

    def assemble(self, products: Iterable[Array], count: int, xp: Namespace = np) -> Array:
        """Place one array for each term, shaped like its product, in the design's columns."""
        # Column-major, so that each term fills a contiguous run.
        matrix = xp.zeros((len(self.names), count))
        for term, product in zip(self.terms, products, strict=True):
            shape = (count, *term.positions.shape)
            if product.shape[1:] != shape[1:]:
                product = xp.broadcast_to(product, shape)
            # One row may stand for all.
            flat = product.reshape(math.prod(product.shape[:1]), term.positions.size).T
            positions = term.positions.ravel().tolist()
            if -1 in positions:
                flat = flat[np.flatnonzero(term.positions >= 0)]
                positions = [position for position in positions if position >= 0]
            start = positions[0] if positions else 0
            # A slice spares NumPy a copy.
            in_order = positions == list(range(start, start + len(positions)))
            place = slice(start, start + len(positions)) if in_order else np.array(positions)
            if xp is np:
                matrix[place] += flat
            else:
                matrix = matrix.at[place].add(flat)
        return matrix.T

    def full_lengths(self, columns: Columns, count: int) -> np.ndarray:
        """Each column's length if every row had each of its pieces at their largest."""
        products = []
        for term in self.terms:
            largest = (
                np.abs(term.product([i], columns)).max(axis=0) for i in range(len(term.parts))
            )
            products.append(math.prod(largest, start=np.ones(1)))
        return np.asarray(self.assemble(products, 1))[0] * math.sqrt(count)

    def select(self, names: Sequence[str]) -> "Terms":
        """The design with only these of its columns, in this order."""
        new = {name: position for position, name in enumerate(names)}
        moved = np.array([*(new.get(name, -1) for name in self.names), -1])
        terms = (Term(term.parts, np.asarray(moved[term.positions])) for term in self.terms)
        return Terms(tuple(term for term in terms if (term.positions >= 0).any()), tuple(names))

    def beside(self, other: "Terms") -> "Terms":
        """This design's columns followed by another's."""
        shift = len(self.names)
        moved = (
            Term(term.parts, np.where(term.positions < 0, -1, term.positions + shift))
            for term in other.terms
        )
        return Terms((*self.terms, *moved), (*self.names, *other.names))
