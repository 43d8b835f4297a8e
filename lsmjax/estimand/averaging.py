"""From a model and a mixture of cells to a base map: term by term if linear, else cell by cell."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from lsmjax.engine.arrays import Array, namespace
from lsmjax.engine.options import check_entries
from lsmjax.estimand.cells import Average, Cells, DesignPrediction, FunctionPrediction
from lsmjax.estimand.chain import Linear
from lsmjax.estimand.estimability import Estimability
from lsmjax.estimand.trend import Trend
from lsmjax.grid.mixture import Mixture
from lsmjax.grid.weights import OFFSET
from lsmjax.model.model import FunctionPredictor, LinearPredictor, Model
from lsmjax.model.rows import Columns
from lsmjax.model.terms import Coding, Term, Terms
from lsmjax.transforms.bias import Functions

_FEWER_CELLS = "Fix some variables with at=, or average on the linear scale"
_STEP = 1e-3


def base_map(
    model: Model, mixture: Mixture, functions: Functions, trend: Trend | None
) -> Linear | Average:
    """The means of `functions(prediction)`, or of its trend, over the mixture."""
    if trend is not None:
        mixture = trend.reweighted(mixture)
    predictor = model.predictor
    if isinstance(predictor, LinearPredictor) and predictor.head is None and not functions:
        return _term_by_term(model, predictor, mixture, trend)
    return _cell_by_cell(model, mixture, functions, trend)


def base_estimability(model: Model, base: Linear | Average, void: np.ndarray) -> Estimability:
    """A nonlinear mean is estimable only if every cell that it weighs is."""
    space = model.null_space
    if isinstance(base, Linear):
        return Estimability.of(np.asarray(base.matrix), space, void)
    if space is not None and space.nullity and isinstance(base.prediction, DesignPrediction):
        weights, loadings = base.cells.weights, base.prediction.loadings
        no_void = np.zeros(weights.size, dtype=bool)
        for design in (base.cells.inputs, base.cells.tangent, *base.cells.higher):
            if not isinstance(design, np.ndarray):
                continue
            flat = design.reshape(weights.size, -1)
            for rows in [flat] if loadings is None else (flat @ loading for loading in loadings):
                estimable = Estimability.of(rows, space, no_void).estimable()
                void = void | (~estimable.reshape(weights.shape) & (weights != 0)).any(axis=1)
    return Estimability(void, space=space)


def with_support(
    model: Model, base: Linear | Average
) -> tuple[Linear | Average, np.ndarray, tuple[str, ...]]:
    """The means that weigh a cell which a function model's data do not inform, and remarks.

    Those means lose their weights in the base map, as such a cell may have no value at all.
    """
    support = model.predictor.support if isinstance(model.predictor, FunctionPredictor) else None
    if support is None or isinstance(base, Linear):
        return base, np.zeros(base.size, dtype=bool), ()
    cells, weighed = base.cells, np.asarray(base.cells.weights != 0)
    assert isinstance(cells.inputs, Mapping)
    columns = {name: values[weighed] for name, values in cells.inputs.items()}
    # A slope is informed if the values on either side of a small step are.
    ahead = {
        name: columns[name] + _STEP * model.rows.predictors[name].values.std()
        for name in (cells.tangent if isinstance(cells.tangent, Mapping) else ())
    }
    masks = np.zeros((2, *weighed.shape), dtype=bool)
    for points in (columns, columns | ahead)[: 1 + bool(ahead)]:
        masks[:, weighed] |= support(points)
    void, pooled = np.asarray(masks.any(axis=2))
    remarks = [
        f"Some {kind} cells without data, {why}"
        for rows, kind, why in (
            (void, "results need", "about which the data say nothing; they are not estimable"),
            (pooled & ~void, "results include", "which rest on partial pooling with the others"),
        )
        if rows.any()
    ]
    cells = dataclasses.replace(cells, weights=cells.weights * ~void[:, None])
    return dataclasses.replace(base, cells=cells), void, tuple(remarks)


def _term_by_term(
    model: Model, predictor: LinearPredictor, mixture: Mixture, trend: Trend | None
) -> Linear:
    count = mixture.count
    terms = predictor.terms if trend is None else trend.terms(predictor.terms)
    if model.outcomes:
        terms = _by_outcome(terms, model)
    check_entries(count * len(terms.names), "The linear functions")
    products = [_term_average(term, mixture) for term in terms.terms]
    matrix = terms.assemble(products, count, namespace(*products))
    if predictor.loadings is not None:
        matrix = matrix @ predictor.loadings.reshape(len(terms.names), -1)
    shift = np.zeros(count)
    if trend is None:
        if predictor.constants is not None:
            shift = shift + _outcome_average(model, mixture, predictor.constants, offset=False)
        if OFFSET in mixture.home:
            shift = shift + _outcome_average(model, mixture, predictor.offset_weights, offset=True)
    return Linear(matrix, shift)


def _term_average(term: Term, mixture: Mixture) -> Array:
    """Pieces on independent margins average separately, and their averages multiply."""
    product: Array | None = None
    for which in _clusters(term, mixture):
        margin = mixture.joint(name for i in which for name in term.parts[i].variables)
        average = margin.average(term.product(which, margin.points))
        product = average if product is None else product * average
    return np.ones(()) if product is None else product


def _clusters(term: Term, mixture: Mixture) -> list[list[int]]:
    """The term's pieces, in sets that share no margin."""
    if len(term.parts) == 1:
        return [[0]]
    clusters: list[tuple[set[int], list[int]]] = []
    for i, piece in enumerate(term.parts):
        homes = {mixture.home[name] for name in piece.variables}
        touching = [cluster for cluster in clusters if cluster[0] & homes]
        clusters = [cluster for cluster in clusters if not cluster[0] & homes]
        pieces = [j for _, others in touching for j in others]
        clusters.append((homes.union(*(margins for margins, _ in touching)), [*pieces, i]))
    return [which for _, which in clusters]


def _by_outcome(terms: Terms, model: Model) -> Terms:
    """Cross every term with the outcome factors, which gives each outcome its own columns."""
    sizes = [len(levels) for levels in model.outcomes.values()]
    pieces = [Coding((n,), np.eye(size)) for n, size in zip(model.outcomes, sizes, strict=True)]
    start = len(terms.names) * np.arange(math.prod(sizes)).reshape(sizes, order="F")
    crossed = []
    for term in terms.terms:
        positions = term.positions.reshape(term.positions.shape + (1,) * len(sizes))
        crossed.append(Term((*term.parts, *pieces), np.where(positions < 0, -1, positions + start)))
    return Terms(tuple(crossed), terms.names * math.prod(sizes))


def _outcome(model: Model, points: Columns) -> np.ndarray:
    sizes = [len(levels) for levels in model.outcomes.values()]
    flat = np.ravel_multi_index([points[name] for name in model.outcomes], sizes, order="F")
    return np.asarray(flat, dtype=np.int32)


def _outcome_average(
    model: Model, mixture: Mixture, by_outcome: np.ndarray | None, offset: bool
) -> Array:
    """The mean of a number for each outcome, or of that multiple of the offset."""
    margin = mixture.joint([*model.outcomes, *([OFFSET] if offset else [])])
    values = margin.points[OFFSET] if offset else np.ones(len(margin.weights))
    if by_outcome is not None:
        values = values * by_outcome[_outcome(model, margin.points) if model.outcomes else 0]
    return margin.average(values)


def _cell_by_cell(
    model: Model, mixture: Mixture, functions: Functions, trend: Trend | None
) -> Average:
    predictor = model.predictor
    is_function = isinstance(predictor, FunctionPredictor)
    width = len(mixture.home) + (0 if is_function else len(predictor.terms.names))  # type: ignore[union-attr]
    per_row = math.prod(int(margin.sizes.max()) for margin in mixture.margins)
    check_entries(mixture.count * per_row * width, "The cells to average", _FEWER_CELLS)
    margin = mixture.joint(mixture.home)
    index, weights = margin.rectangle(mixture.count)
    points = {name: values[index] for name, values in margin.points.items()}
    columns = {name: points[name] for name in model.rows.predictors}
    derivative = trend if trend is not None and trend.delta is None else None
    outcome = _outcome(model, points) if model.outcomes else None
    if isinstance(predictor, FunctionPredictor):
        # The function learns the number of rows from its columns, so it needs at least one.
        inputs = columns or {OFFSET: np.zeros(index.shape)}
        slopes = []
        if derivative is not None:
            name = derivative.variable
            slopes = [{name: own} for own in derivative.path(columns[name])]
        cells = Cells.of(inputs, slopes, points.get(OFFSET), outcome, weights)
        prediction = FunctionPrediction(predictor.function, len(model.parameters.names))
        return Average(cells, prediction, functions)

    def design(terms: Terms) -> Array:
        flat = {name: values.reshape(-1) for name, values in columns.items()}
        return terms.matrix(flat, index.size).reshape(*index.shape, -1)

    tangents = [] if derivative is None else map(design, derivative.derivatives(predictor.terms))
    cells = Cells.of(design(predictor.terms), list(tangents), points.get(OFFSET), outcome, weights)
    constants = np.zeros(1) if predictor.constants is None else predictor.constants
    multiples = np.ones(1) if predictor.offset_weights is None else predictor.offset_weights
    linear = DesignPrediction(predictor.loadings, constants, multiples, predictor.head)
    return Average(cells, linear, functions)
