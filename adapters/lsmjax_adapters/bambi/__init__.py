"""The adapter of Bambi models, whose formulas become our own terms.

A `bambi.Model` and its draws come in, and the posterior `Model` of one of its parameters goes out.
In Bambi, a parameter is one of the family's, such as `mu` or `sigma`. The main one always has a
formula, and the others may. Read `read_model.py` first.

- `read_model.py`: `from_bambi`, which checks its arguments and puts the parts together.
- `parameter.py`: the posterior of one parameter.
- `term_columns.py`: a parameter's terms, with their columns and their draws in one order.
- `formulae_components.py`: the expressions of Bambi's formula engine, as pieces of a layout.
- `hsgp.py`: the sine basis of a Gaussian process term.
- `families.py`: the link, the response's transformation, sigma and the notes.
- `centring.py`: undoing the centring of predictors, where the draws still have it.
- `categorical.py`: ordinal and categorical responses, which have several modes.
- `zeros.py`: the mean of the response in zero-inflated and hurdle families.
- `groups.py`: integration over group-specific effects.
"""

from lsmjax_adapters.bambi.read_model import from_bambi

__all__ = ["from_bambi"]
