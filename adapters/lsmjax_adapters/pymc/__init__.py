"""PyMC models, whose graphs are run on the grid as JAX functions.

In come a `pm.Model`, its posterior and the data. Out goes a `Model`. This package only recovers the
data of the fit, and says how to compute the model's variables in JAX at one draw.
`lsmjax.tracing.sampler` does the rest: it traces that computation, walks back from the rows of the
result, slices out what they need, and explains the model's arrays by the data's columns.

Read `read_idata.py` first. It alone can be imported without PyMC.

- `read_idata.py`: `from_pymc`, which chooses the variable to predict and orders the draws.
- `fitted_data.py`: the values that the `pm.Data` variables had in the fit.
- `sampler.py`: the model as tracing needs it.
- `variables.py`: finding a model's variables, and what they depend on.
- `distributions.py`: translating the distributions of random variables.
- `jax_graph.py`: computing PyTensor variables in JAX.
"""

from lsmjax_adapters.pymc.read_idata import from_pymc

__all__ = ["from_pymc"]
