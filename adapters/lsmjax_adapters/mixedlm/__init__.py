"""The adapters of mixedlm's `lmer`, `glmer` and `glmer_nb`. Importing this package registers them.

A fit comes in, with its own copy of the data. A `Model` goes out, which predicts for a typical
group and can also integrate over the random effects. Read `linear.py` first.

- `linear.py`: `lmer`.
- `generalized.py`: `glmer` and `glmer_nb`.
- `formula_terms.py`: mixedlm's terms and its coding of factors, as a layout.
- `design.py`: the fixed effects' design, checked against the fit.
- `effects.py`: the random terms, each with a covariance that is free.
- `laplace.py`: the slope and the curvature of a `glmer` fit's likelihood.
- `dispersion.py`: a test of the dispersion, which mixedlm does not estimate.
"""

from lsmjax_adapters.mixedlm import generalized as generalized
from lsmjax_adapters.mixedlm import linear as linear
