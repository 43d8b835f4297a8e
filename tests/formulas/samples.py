"""A small unbalanced table, and statsmodels fits under either engine."""

import contextlib

import numpy as np
import pandas as pd
import statsmodels.formula

from lsmjax.extend import find_adapter

HAS_FORMULAIC = hasattr(statsmodels.formula, "options")
ENGINES = ["patsy", "formulaic"] if HAS_FORMULAIC else ["patsy"]


def sample(n=60, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "a": np.resize(["lo", "mid", "hi"], n),
            "b": rng.choice(["u", "v"], n),
            "k": rng.choice([9, 12, 15], n),
            "t": rng.random(n) < 0.5,
            "x": rng.uniform(1, 6, n),
            "z": rng.normal(size=n),
            "w": rng.uniform(0.5, 2, n),
            "s": rng.integers(1, 9, n),
            "f": rng.integers(1, 9, n),
        }
    )
    data["y"] = np.exp(1 + 0.1 * data.x + 0.2 * (data.a == "hi") + rng.normal(0, 0.2, n))
    data["my x"] = data.x + rng.random(n)
    return data


@contextlib.contextmanager
def using(engine):
    """Make statsmodels use this formula engine."""
    if not HAS_FORMULAIC:
        yield
        return
    options = statsmodels.formula.options
    before, options.formula_engine = options.formula_engine, engine
    try:
        yield
    finally:
        options.formula_engine = before


def adapt(fit, **options):
    return find_adapter(fit)(fit, options, ())


def matrix_of(model):
    return model.predictor.terms.matrix(model.rows.columns, model.rows.count)
