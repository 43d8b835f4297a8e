"""The means of the distributions that hand-written models observe, written once for all libraries.

In comes a `Distribution`, into which the NumPyro or PyMC adapter has translated one of its own. Out
go JAX arrays: its mean, and the other quantities that `mode=` may ask for. A distribution whose
mean is not known here raises `UnknownMeanError`, and is never given another's.

Read `distribution.py` first.

- `distribution.py`: `Distribution`, and the kinds that there are.
- `named_families.py`: the mean of each named family, such as the gamma.
- `tails.py`: the tail probabilities and partial means that truncation, censoring and folding need.
- `means.py`: the mean of any distribution, through mixtures, truncations and transformations.
- `quantities.py`: the other quantities, such as the chance of an excess zero.
"""
