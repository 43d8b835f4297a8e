"""Hand-written NumPyro models, run on the grid.

In come an `MCMC`, or a model function with bare draws, and the data. Out goes a `Model`. This
package only says how to run a NumPyro model at one draw and how to read its sites.
`lsmjax.tracing.sampler` does the rest: it traces the model, walks back from the rows of the result,
slices out what they need, and explains the model's arrays by the data's columns.

Read `read_mcmc.py` first.

- `read_mcmc.py`: `from_numpyro`, which finds the draws, the model and the arguments of its fit.
- `sampler.py`: the model as tracing needs it, and the choice of the site to predict.
- `sites.py`: running a model at one draw, and recording its sites.
- `distributions.py`: translating the distributions of those sites.
- `arguments.py`: a model's arguments, by name.
- `unpickled.py`: the classes that older pickles hold.
"""

from lsmjax_adapters.numpyro.read_mcmc import from_numpyro

__all__ = ["from_numpyro"]
