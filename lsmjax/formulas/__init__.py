"""Turning a formula, or a bare design matrix, into terms that can be rebuilt on any rows.

A formula's text, a fitted spec of patsy's or formulaic's, or a matrix comes in, with the data. A
`Design` goes out. An *engine* is the library that applied the formula, and is imported only when it
is first needed. A *piece* is one of the expressions that a term multiplies, such as `np.log(x)`.

Read `from_spec.py` first: its `read_spec` runs the steps below in order.

The ways in, and the result:

- `apply_formula.py` has the public `design`, which passes a formula's text to `from_text.py`.
- `from_matrix.py` serves a fit that had no formula.
- `design.py` has the result, which becomes a `Model` once it is given estimates.

The steps of `read_spec`:

1. `from_patsy.py` and `from_formulaic.py` describe the spec as a `Layout`, from `layout.py`.
   `frame_prefixes.py` rewrites `d.x` as `x`.
2. `predictors.py` copies the columns that the pieces name, as factors and covariates.
3. `term_builder.py` makes the terms. It gets each piece as a function of the predictors from
   `date_terms.py` (dates), `piece_functions.py` (as it is written) or `inferred_pieces.py` (from
   its values). `step_terms.py` then finds the covariates that act as factors, as in `x > 80`.
4. `verify.py` checks that the terms reproduce the fit's own matrix.
5. `response.py` finds the transformation on the left side.

What those steps use:

- `evaluators.py` has the callable objects that compute a piece on new rows.
- `expression.py` runs arithmetic in NumPy or JAX, and `syntax.py` finds the names in it.
- `splitting.py` cuts formula-like text at its operators.
- `stateful.py` has `center`, `scale`, `poly` and `bs`, and `splines.py` the B-spline basis.
- `explain/` works out, from an array's values, how the data's columns made it. `aliases.py` puts a
  model that was explained so in terms of other columns that say the same.
- `stored_columns.py` uses it to find a formula's covariates that were computed from its others.
"""
