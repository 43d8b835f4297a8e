"""Seeded data with crossed groups, for the tests of mixed models."""

import functools
import warnings

import mixedlm
import numpy as np
import pandas as pd


@functools.cache
def _study():
    rng = np.random.default_rng(11)
    subject, item = np.divmod(np.sort(rng.choice(24 * 14, 260, replace=False)), 14)
    data = pd.DataFrame({"subject": [f"s{i:02}" for i in subject], "item": item})
    data["a"] = pd.Categorical.from_codes(item % 3, ["low", "mid", "high"])
    data["b"] = np.where(subject % 2, "q", "p")
    data["x"], data["o"] = rng.uniform(-1, 2, 260), rng.uniform(0, 0.6, 260)
    data["w"], data["n"] = rng.uniform(0.5, 1.5, 260), rng.integers(3, 9, 260)
    own, its = rng.normal(size=(2, 24)) * [[0.6], [0.4]], rng.normal(size=(2, 14)) * [[0.5], [0.3]]
    eta = 0.3 * (item % 3) + own[0, subject] + its[0, item]
    eta += (0.3 + own[1, subject] + its[1, item]) * data.x.to_numpy()
    data["y"] = eta + data.o + 0.5 * rng.normal(size=260) / np.sqrt(data.w)
    data["hits"] = rng.binomial(data.n, 1 / (1 + np.exp(-eta)))
    data["visits"] = rng.poisson(np.exp(eta + data.o))
    return data


def study():
    """24 subjects in the groups `b`, who each meet most of 14 items in the groups `a`."""
    return _study().copy()


def fitted(function, formula, data=None, **settings):
    """A fit by `lmer`, `glmer` or `glmer_nb`, without mixedlm's own warnings."""
    with warnings.catch_warnings(action="ignore"):
        return getattr(mixedlm, function)(formula, study() if data is None else data, **settings)
