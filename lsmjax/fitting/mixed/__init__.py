"""Generalised, zero-inflated, ordinal and frailty models with normal random effects.

In come formulas and data. Out goes a `MixedModelFit`, which `lsmeans` takes like any other fit.

A model is a few *equations*, each a linear predictor with fixed and random terms: one for the mean,
and perhaps one for the excess zeros and one for the dispersion. A *family* is a function from those
to each row's log-likelihood. `lsmjax.likelihood.laplace` integrates the random effects out.

Read `fit.py` first, or `families.py` to add a family.

- `fit.py`: `fit_mixed`, which checks the arguments and chooses the equations.
- `families.py`: each family's log density. `row_models.py` adds the link and the excess zeros.
  `log_gamma.py` has the special functions that they need.
- `equations.py`: from formulas with random terms to designs. `response.py` reads the response.
- `standardizing.py`: those designs free of units, and the way back.
- `generalized.py`, `ordinal.py` and `survival.py`: the three kinds of response, from data to
  estimates.
- `estimation.py`: the search for the maximum. `cox.py` does that for frailties.
- `linear.py`: the finite degrees of freedom of a linear normal model.
- `diagnostics.py`: the notes and warnings on a fit.
- `fitted.py`: the estimates. `result.py` is the fit that holds them, and how it prints.
- `modes.py`: what each `mode=` predicts, with its functions in `heads.py`. `adapter.py` makes a
  `Model` of that.
"""
