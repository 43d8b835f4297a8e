"""The models that lsmjax itself fits. Adapters only read the fits of other libraries.

In come a formula and data. Out comes a fit object that `lsmeans` accepts like any other library's.
The likelihood and its derivatives are in `lsmjax.likelihood`.

    gls/: `fit_gls`, the linear model for repeated measures. Read `gls/fit.py` first.
    mixed/: `fit_mixed`, for generalised, zero-inflated, ordinal and frailty models.
    nonlinear/: `fit_nonlinear`, for curves.
"""
