"""Reading a model that a user wrote by hand, as a JAX function or for a sampler.

In come the user's code, its data, and an estimate or posterior draws. Out goes a `Model`, whose
predictions are a JAX function of the parameters and of any rows. There is no formula to read, so
we *trace* the code: JAX runs it on placeholders, and records each operation in a graph.

There are two routes. A function `f(params, rows)` can already be called on a grid, so its trace
only has to show which columns it reads, and which of those are factors. A NumPyro or PyMC model is
tied to the arrays of its fit. Take this one, where `z` is age, standardised beforehand:

    mu = level[index] + slope * (z - z.mean())

1. Trace: run the model on its fitted arrays, to get the graph of `mu`.
2. Walk back from the rows: row i of `mu` needs row i of `index` and of `z`. But it needs the whole
   of `level` and of `z.mean()`, which therefore keeps its fitted value on a grid.
3. Slice: keep those operations as a program that runs on any number of rows.
4. Explain the inputs: find from their values that `index` holds the codes of the column `diet`,
   and that `z = (age - 36) / 12`. A grid of diets and ages can then make both.

Read `graph.py` first, and then the `__init__.py` of the route that you need.

- `graph.py`: the graph of a traced function, and how to evaluate part of it.
- `scans.py`: opening up a loop whose steps do not depend on one another.
- `graph_edits.py`: making a new graph from a traced one.
- `uses.py`: which arrays of whole numbers are labels. Both routes decide that here.
- `columns.py`: the data's columns as arrays for the user's code, and as predictors.
- `messages.py`: the phrases that the notes and errors of both routes share.
- `function/`: the route of `from_function`.
- `likelihoods/`: the means of the distributions that a sampler's model observes.
- `sampler/`: the route of `from_numpyro` and `from_pymc`.
"""
