"""A design matrix that can be rebuilt on any rows, such as those of a reference grid.

The matrix is made of terms, and a term is a product of pieces. In `y ~ a + a:np.log(x)`, the term
`a:np.log(x)` has two pieces: the coding of the factor `a`, and the one column `np.log(x)`. Keeping
the terms apart lets each be averaged over its own few variables, without building the whole grid.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence

import jax.numpy as jnp
import numpy as np

from lsmjax.engine.arrays import Array, Namespace, namespace, pytree, static_field
from lsmjax.engine.derivatives import value_and_slope
from lsmjax.engine.errors import LsmjaxError, first_line
from lsmjax.engine.precision import float64
from lsmjax.model.differences import extrapolated_slope
from lsmjax.model.rows import Columns


class TermPiece(abc.ABC):
    """One of the things that a term multiplies: a few columns, each computed row by row.

    Attributes:
        variables: The names of the predictors that those columns depend on.
    """

    variables: tuple[str, ...]

    @abc.abstractmethod
    def values(self, columns: Columns) -> Array:
        """Return the piece's columns, of shape (rows, width), in JAX if any predictor is in JAX."""

    def slope(self, columns: Columns, variable: str) -> Array:
        """Return the derivative of the piece's columns in one covariate, of shape (rows, width)."""
        raise LsmjaxError(f"{variable!r} enters the model as a factor, so it has no trend.")


@dataclasses.dataclass(frozen=True, eq=False)
class Coding(TermPiece):
    """The columns that code a factor, such as its treatment or sum contrasts.

    Attributes:
        variables: The factor's name, alone in a tuple.
        matrix: The coding, of shape (levels, width).
    """

    variables: tuple[str]
    matrix: np.ndarray

    def values(self, columns: Columns) -> Array:
        """Look up the row of the coding matrix for each row's level."""
        return self.matrix[columns[self.variables[0]]]


@dataclasses.dataclass(frozen=True, eq=False)
class Plain(TermPiece):
    """A covariate that enters a term untransformed.

    Attributes:
        variables: The covariate's name, alone in a tuple.
    """

    variables: tuple[str]

    def values(self, columns: Columns) -> Array:
        """Return the covariate as one column."""
        return columns[self.variables[0]][:, None]

    def slope(self, columns: Columns, variable: str) -> Array:
        """Return a column of ones, which is the covariate's derivative in itself."""
        return np.ones((len(columns[variable]), 1))


@dataclasses.dataclass(frozen=True, eq=False)
class Basis(TermPiece):
    """A function of predictors within a term, such as `np.log(x)`, `bs(x, df=4)` or `C(x > 3)`.

    Attributes:
        variables: The names of the predictors that it reads.
        label: Its text in the formula.
        evaluate: It maps NumPy columns (factors as codes) to an array of shape (rows, width).
        traceable: The same function for columns that may be JAX tracers, if there is such a form.
        spans: Each covariate's range in the data, which sizes difference quotients.
        doubts: If the function was worked out from its values in the data, this marks the rows
            whose value those data do not determine.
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
        """Evaluate the function. In NumPy, a row outside its domain is an error that names it."""
        inputs = {name: columns[name] for name in self.variables}
        if namespace(*inputs.values()) is jnp:
            return self._traceable_form()(inputs)
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.evaluate(inputs), dtype=float)
        except LsmjaxError:
            raise
        except Exception as error:  # The formula engine and the user's functions raise anything.
            fault = f"cannot be evaluated at these values ({first_line(error)})"
            raise self._domain_error(fault) from error
        self._check_finite(values, inputs, "is not defined")
        return values

    def slope(self, columns: Columns, variable: str) -> Array:
        """Differentiate in one covariate: by JAX if it can trace this, and else by differences."""
        inputs = {name: columns[name] for name in self.variables}
        if namespace(*inputs.values()) is jnp:
            return self._automatic_slope(inputs, variable)
        self.values(inputs)  # This refuses rows outside the function's domain.
        if self.traceable is None:
            span = self.spans.get(variable) or float(np.abs(inputs[variable]).max()) or 1.0
            slope = extrapolated_slope(
                lambda moved: np.asarray(self.values(moved)), inputs, variable, span
            )
        else:
            with float64():
                slope = np.asarray(self._automatic_slope(inputs, variable))
        self._check_finite(slope, inputs, "has no derivative")
        return slope

    def _automatic_slope(self, inputs: Columns, variable: str) -> Array:
        held_columns = {name: column for name, column in inputs.items() if name != variable}
        function = _FunctionOfOneCovariate(held_columns, self._traceable_form(), variable)
        _, slope = value_and_slope(function, inputs[variable])
        return slope

    def _traceable_form(self) -> Callable[[Columns], Array]:
        if self.traceable is None:
            raise LsmjaxError(
                f"JAX cannot trace the term {self.label}. Write it with arithmetic, NumPy "
                "functions, center, scale, poly and bs, or give the values through at=."
            )
        return self.traceable

    def _check_finite(self, values: np.ndarray, inputs: Columns, fault: str) -> None:
        """Refuse values that are not finite, naming the covariates in the first such row.

        Args:
            values: The piece's values or slopes, of shape (rows, width).
            inputs: The predictors at which they were computed.
            fault: What to say of the term, such as "is not defined".
        """
        is_bad_row = ~np.isfinite(values).all(axis=1)
        if not is_bad_row.any():
            return
        row = is_bad_row.argmax()
        covariates = [name for name, column in inputs.items() if column.dtype.kind == "f"]
        where = ", ".join(f"{name} = {inputs[name][row]:g}" for name in covariates)
        raise self._domain_error(f"{fault} at {where or 'these levels'}")

    def _domain_error(self, fault: str) -> LsmjaxError:
        cause = f"The term {self.label} {fault}"
        return LsmjaxError(f"{cause}. Choose values inside its domain with at=.", cause=cause)


@pytree
class _FunctionOfOneCovariate:
    """A function of several predictors with all but one held fixed, for JAX to differentiate.

    Attributes:
        held_columns: The values of the other predictors.
        function: The function of all the predictors' columns.
        variable: The name of the covariate that is the argument.
    """

    held_columns: Columns
    function: Callable[[Columns], Array] = static_field()
    variable: str = static_field()

    def __call__(self, x: Array) -> Array:
        # A comparison gives Booleans, which have no derivative until they are floats.
        return self.function({**self.held_columns, self.variable: x}) * 1.0


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """A term of a formula, whose columns are all the products of its pieces' columns.

    Attributes:
        parts: The pieces. The intercept has none.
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
        """Multiply some of the term's pieces, row by row.

        Args:
            which: The positions in `parts` of the pieces to multiply.
            columns: The predictors' values in each row.

        Returns:
            An array with an axis of rows, and then one axis for each of the term's pieces. A piece
            that is left out has an axis of length 1. The product of no pieces is the scalar 1.
        """
        product: Array | None = None
        for position in which:
            values = self.parts[position].values(columns)
            shape = [len(values)] + [1] * len(self.parts)
            shape[position + 1] = values.shape[1]
            if product is None:
                product = values.reshape(shape)
            else:
                product = product * values.reshape(shape)
        if product is None:
            return np.ones(())
        return product


@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """A whole design matrix, as the terms that fill its columns.

    Attributes:
        terms: The terms. Those that share a column add up in it.
        names: The name of each column.
    """

    terms: tuple[Term, ...]
    names: tuple[str, ...]

    def matrix(self, columns: Columns, count: int) -> Array:
        """Build the design matrix of `count` rows, from the predictors' values in those rows."""
        products = (term.product(range(len(term.parts)), columns) for term in self.terms)
        return self.assemble(products, count, namespace(*columns.values()))

    def assemble(self, products: Iterable[Array], count: int, xp: Namespace = np) -> Array:
        """Place each term's values in its columns, giving a matrix of shape (count, columns).

        Args:
            products: One array for each term, which broadcasts to (count, *term.positions.shape).
            count: The number of rows.
            xp: `numpy` or `jax.numpy`, whichever the arrays need.
        """
        # The matrix is built transposed, so that each term fills a contiguous run of memory.
        transposed = xp.zeros((len(self.names), count))
        for term, product in zip(self.terms, products, strict=True):
            shape = (count, *term.positions.shape)
            if product.shape[1:] != shape[1:]:
                product = xp.broadcast_to(product, shape)
            # A product with one row, or with no axis of rows, stands for all the rows.
            product_rows = math.prod(product.shape[:1])
            term_columns = product.reshape(product_rows, term.positions.size).T
            positions = term.positions.ravel().tolist()
            if -1 in positions:
                term_columns = term_columns[np.flatnonzero(term.positions >= 0)]
                positions = [position for position in positions if position >= 0]
            if xp is np:
                transposed[_as_index(positions)] += term_columns
            else:
                transposed = transposed.at[_as_index(positions)].add(term_columns)
        return transposed.T

    def full_lengths(self, columns: Columns, count: int) -> np.ndarray:
        """Return the length that each column would have if all its pieces were at their largest.

        The column of an empty cell is all zeros. This gives it a scale in its covariates' units.

        Args:
            columns: The predictors' values in the fitted rows.
            count: The number of those rows.
        """
        largest_products = []
        for term in self.terms:
            largest = np.ones(1)
            for position in range(len(term.parts)):
                largest = largest * np.abs(term.product([position], columns)).max(axis=0)
            largest_products.append(largest)
        return np.asarray(self.assemble(largest_products, 1))[0] * math.sqrt(count)

    def select(self, names: Sequence[str]) -> "Terms":
        """Return the design with only the named columns, in that order."""
        position_of_name = {name: position for position, name in enumerate(names)}
        # The last entry keeps the positions that are -1 already at -1.
        new_positions = np.array([*(position_of_name.get(name, -1) for name in self.names), -1])
        terms = (Term(term.parts, np.asarray(new_positions[term.positions])) for term in self.terms)
        return Terms(tuple(term for term in terms if (term.positions >= 0).any()), tuple(names))

    def beside(self, other: "Terms") -> "Terms":
        """Return the design that has this one's columns, followed by another's."""
        shift = len(self.names)
        shifted_terms = (
            Term(term.parts, np.where(term.positions < 0, -1, term.positions + shift))
            for term in other.terms
        )
        return Terms((*self.terms, *shifted_terms), (*self.names, *other.names))


def _as_index(positions: list[int]) -> slice | np.ndarray:
    """Return positions as a slice if they are consecutive, since that spares NumPy a copy."""
    start = positions[0] if positions else 0
    stop = start + len(positions)
    if positions == list(range(start, stop)):
        return slice(start, stop)
    return np.array(positions)


def intercept_terms(name: str) -> Terms:
    """Return the design whose only column is all ones, under the given name."""
    return Terms((Term((), np.array(0)),), (name,))
