"""Inference from draws: those of a posterior, bootstrap refits, or simulations.

In come an analysis and its parameters' draws, or a batch of posteriors. Each row's function is
applied to every draw, and out go the summaries of those values: a point estimate, an SD, limits,
and probabilities or p-values. Read `description.py` first.

- `description.py`: the summaries of a posterior's draws.
- `percentiles.py`: the summaries of bootstrap refits and simulations, with BCa limits and p-values.
- `bands.py`: simultaneous bands, which hold all the rows of a by-group at once.
- `sorting.py`: the order statistics that those need, by a partial sort.
- `batch.py`: computing and summarising a table's rows a block at a time, in bounded memory.
"""
