"""Models given as any JAX function `f(params, rows)`.

In come the function, the data, and an estimate or posterior draws. Out goes a `Model` that calls
the function on the rows of a grid. One trace on the data shows what the function needs. In

    params["top"][rows["state"]] * rows["conc"] / (params["half"] + rows["conc"])

the predictors are `state` and `conc`, whatever else the data hold, and `state` is a factor even if
it holds numbers, because it is an index. The function is then tried on the fitted rows, to refuse
one that would be wrong on a grid.

Read `read_function.py` first.

- `read_function.py`: `from_function`, which reads the estimate or the draws.
- `usage.py`: the trace that finds the parameters and columns that the function needs.
- `binding.py`: the function as the pipeline calls it, with flat parameters and factor codes.
- `checks.py`: the trials on the fitted rows.
"""

from lsmjax.tracing.function.read_function import from_function

__all__ = ["from_function"]
