"""Tail probabilities and quantiles of the distributions that tests and intervals refer to.

Statistics, degrees of freedom and correlations come in, and p-values and critical values go out.
Every function takes NumPy or JAX arrays, and JAX can differentiate it, in the df too. As in SciPy,
`sf` is the upper tail and `isf` is its inverse. Read `student.py` first.

The distributions:
    student.py: Student's t.
    fisher.py: F, and chi-square as its limit.
    studentized_range.py: The studentized range, for Tukey's adjustment.
    multivariate_t.py: The largest of correlated t statistics, for the `mvt` adjustment.

The last two are both a maximum of normals, divided by an estimated scale:
    tail_table.py: Storing the tail of that maximum as piecewise polynomials.
    studentize.py: Integrating over the scale.
    one_factor.py: The tail of the maximum by quadrature, when one factor explains the correlations.
    sampled_maximum.py: That tail by quasi-Monte Carlo, for any correlations.
    maximum_estimators.py: The two Monte Carlo estimators that it blends.
    pivoted_cholesky.py: The square root of a correlation matrix that may be singular.
    lattice.py: The quasi-random points.

Numerical tools:
    elementary.py: Small functions that stay accurate where their plain formulas do not.
    quadrature.py: Gaussian quadrature rules, and sums over them.
    roots.py: Root finding, which turns tails into quantiles.
"""
