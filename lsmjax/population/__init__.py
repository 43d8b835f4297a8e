"""Population means of mixed models, which is what `integrate=` asks for.

A model with random effects comes in. A `Model` goes out that predicts the mean response over new
groups, E[h(eta + b)] for the inverse link h and normal effects b, in place of the response of a
typical group, h(eta).

Read `interface.py` first. Then:

- `mixed_models.py` implements it for a frequentist fit, whose variances join the parameters.
- `new_groups.py` integrates any model that has a design matrix, from a fit or a posterior.
- `quadrature.py` computes a mean over standard normal deviates, and chooses how finely to do it.
- `notes.py` has the sentences that every kind of model prints about the integral.
"""
