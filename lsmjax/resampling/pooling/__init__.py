"""Fits to multiply imputed data, combined by Rubin's rules.

One frequentist fit for each imputed data set comes in. One `Model` goes out, with the mean of their
estimates, and a covariance and df that allow for the missing values. Read pooled.py first.

- pooled.py: `pool`, and the object that it returns.
- matching.py: checking that the fits are of one and the same model.
- rubin.py: pooling the estimates, the residual SDs and the rows.
- df.py: the degrees of freedom of pooled estimates and joint tests.
"""

from lsmjax.resampling.pooling.pooled import Pooled, pool

__all__ = ["Pooled", "pool"]
