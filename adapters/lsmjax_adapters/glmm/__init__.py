"""The adapter of the glmm library's `fit`. Importing this package registers it.

A fit comes in, with the user's data, since the fit keeps only its response, weights and offset. A
`Model` goes out, which predicts for a typical group and can also integrate over the random effects.
Read `adapter.py` first.

- `adapter.py`: the model of a linear or a generalised fit, with or without random effects.
- `fitted_rows.py`: the rows of the data that the fit used, and the checks that they are those.
- `design.py`: the fixed effects' design.
- `effects.py`: the random terms.
- `likelihood.py`: the marginal likelihood, whose curvature `integrate=` needs.
"""

from lsmjax_adapters.glmm import adapter as adapter
