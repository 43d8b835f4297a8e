"""Models from plain coefficients or plain draws, for any library that has no adapter.

Estimates or posterior draws come in, with the formula that they belong to. A `Model` goes out.

Read `coefficients.py` first, which has `from_coefs`. Then:

- `draws.py` has `from_draws`.
- `coefficient_names.py` matches a user's labels to the design's columns, however they are spelt.
- `containers.py` reads draws out of ArviZ and xarray objects, and `draw_matrices.py` lays several
  variables' draws side by side. The adapters of samplers use both.
- `sampler_notes.py` notes divergences and a high R-hat.
"""
