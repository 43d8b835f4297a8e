"""Random hand-written models with known answers, to count how many lsmjax reads rightly.

`python -m benchmarks.generated 300` tries so many, half in NumPyro and half in PyMC.

- `trial.py` draws a trial's data and the style in which its model is written. Read it first.
- `writing.py` writes that model, in either library.
- `answers.py` works out its means by hand, and judges those of lsmjax.
"""
