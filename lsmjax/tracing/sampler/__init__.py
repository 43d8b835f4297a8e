"""A sampler's model, traced on its own data and turned into a function of any rows.

The NumPyro and PyMC adapters only say how to run the model; the rest is here.
"""
