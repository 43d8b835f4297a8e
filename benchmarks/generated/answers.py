"""A trial's means by arm, worked out by hand from its draws, and the verdict on lsmjax's."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import expit

import lsmjax as lsm
from benchmarks.generated.trial import Trial, label, random_trial
from benchmarks.generated.writing import DRAW_COUNT, Writing, read_numpyro, read_pymc, scale_x

READERS = {"numpyro": read_numpyro, "pymc": read_pymc}
_INVERSE_LINKS = {"normal": np.positive, "Student t": np.positive, "Bernoulli": expit}


class Verdict(NamedTuple):
    """What lsmjax made of one model.

    Attributes:
        outcome: "right", "refused" or "wrong".
        detail: The error's message, or the wrong numbers.
    """

    outcome: str
    detail: str = ""


def random_draws(trial: Trial, seed: int) -> dict[str, np.ndarray]:
    """Return draws of every latent that a model may have, with levels in the trial's own order."""
    random = np.random.default_rng(seed)
    sizes = {"arms": "arm", "slopes": "arm", "u": "subject", "time": "visit"}
    draws = {
        latent: random.normal(0, 0.3, (DRAW_COUNT, trial.count(name)))
        for latent, name in sizes.items()
    }
    for latent in ("slope", "curvature", "crossed", "adjustment", "spread"):
        draws[latent] = random.uniform(0.1, 0.4, DRAW_COUNT)
    if trial.style.x_scaling == "raw":
        draws["slope"] /= 5
        draws["slopes"] /= 5
    return draws


def true_means(writing: Writing, draws: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Return the posterior mean of each arm's marginal mean, by label, if the arm has responses.

    The covariates are at their means over the observed rows. The visits, and the arm's subjects,
    are averaged with equal weights on the scale of the response.
    """
    trial = writing.trial
    style = trial.style
    seen = trial.rows[trial.rows.seen]
    x = scale_x(seen.x.mean(), trial.rows.x.to_numpy(), style.x_scaling)
    common = draws["slope"] * x
    if style.x_scaling == "quadratic":
        common = common + draws["curvature"] * x**2
    if style.baseline != "none":
        common = common + draws["adjustment"] * (seen.baseline.mean() - 50) / 10
    visit_effects = draws["time"] * style.visit_effect
    subject_effects = draws["u"] * (style.subject_effect != "none")
    if style.subject_effect == "non-centred":
        subject_effects = subject_effects * draws["spread"][:, None]
    if style.baseline == "in the prior":
        baselines = (trial.rows.groupby("subject").baseline.first().to_numpy() - 50) / 10
        subject_effects = subject_effects - draws["adjustment"][:, None] * baselines

    means = {}
    for arm, rows in seen.groupby("arm"):
        eta = common + draws["arms"][:, arm]
        if style.interaction == "slopes":
            eta = eta + draws["slopes"][:, arm] * x
        if style.interaction.endswith("product"):
            eta = eta + draws["crossed"] * writing.product(seen.x.mean(), arm)
        subjects = subject_effects[:, rows.subject.unique()]
        cells = eta[:, None, None] + subjects[:, :, None] + visit_effects[:, None, :]
        means[label("arm", arm, style.labels)] = _INVERSE_LINKS.get(style.likelihood, np.exp)(
            cells
        ).mean()
    return means


def judge(seed: int, library: str, disguise: int = 0) -> Verdict:
    """Write one random model, and compare its means by arm with the true ones.

    An arm without responses must be left out, or be shown as not estimable.

    Args:
        seed: It decides the trial, the style of its model and the draws.
        library: "numpyro" or "pymc".
        disguise: If it is not 0, it decides new names for the arrays, new orders for the rows and
            the columns, and some decoy columns. None of those may change the answer.
    """
    trial = random_trial(seed)
    draws = random_draws(trial, seed)
    writing = Writing(trial, disguise)
    try:
        with warnings.catch_warnings(action="error", category=lsm.LsmjaxWarning):
            warnings.filterwarnings("ignore", "Results may be misleading")
            table = lsm.lsmeans(READERS[library](writing, draws), "arm").summary(point="mean")
    except (lsm.LsmjaxError, lsm.LsmjaxWarning) as error:
        return Verdict("refused", str(error))
    found = dict(zip(table["arm"], table["estimate"], strict=True))
    found = {arm: mean for arm, mean in found.items() if not np.isnan(mean)}
    expected = true_means(writing, draws)
    if all(np.isclose(mean, expected.get(arm, np.nan), rtol=1e-5) for arm, mean in found.items()):
        if found.keys() == expected.keys():
            return Verdict("right")
        return Verdict("refused", "Some arms that have responses are shown as not estimable.")
    return Verdict("wrong", f"{found}, expected {expected}")
