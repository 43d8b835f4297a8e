"""`fit_mixed` beside R's glmmTMB: whether both find the same maximum, and how soon.

`python -m benchmarks.mixed_fits likelihoods` and `python -m benchmarks.mixed_fits speed` each print
a report. They need `Rscript`, with the packages glmmTMB and jsonlite.

- `models.py` describes a model to both libraries, and lists those that are compared. Read it first.
- `simulation.py` draws data from them, ordinary and nearly degenerate.
- `likelihoods.py` compares the two libraries' fits of those data.
- `speed.py` times both, each in a fresh process.
- `peer.py` hands data and models to `with_glmmtmb.R`, which fits them in R.
"""
