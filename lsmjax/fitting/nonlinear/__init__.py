"""Nonlinear curves, each of whose parameters has its own fixed and random terms.

In come a curve's text, a formula for each parameter, and data. Out goes the same kind of fit as
`lsmjax.fitting.mixed` makes, by the same Laplace approximation. All of it is in `fit.py`.
"""
