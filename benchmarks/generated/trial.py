"""A random trial with repeated visits, and a random style in which to write its model."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

CHOICES = {
    "layout": ["long", "long", "matrix", "sites"],
    "arm_coding": ["index", "index from one", "dummies", "sum codes", "one-hot"],
    "code_order": ["sorted", "appearance", "random"],
    "labels": ["text", "categorical", "integers"],
    "x_scaling": ["raw", "standardised", "in the model", "log", "unit range", "quadratic"],
    "baseline": ["none", "by row", "by subject", "looked up", "in the prior"],
    "baseline_is_whole": [False, True],
    "subject_effect": ["none", "centred", "non-centred"],
    "visit_effect": [False, True],
    "interaction": ["none", "none", "slopes", "product", "stored product"],
    "mask": ["none", "none", "some rows", "an arm"],
    "likelihood": ["normal", "Student t", "Poisson", "negative binomial", "Bernoulli", "gamma"],
}


@dataclasses.dataclass(frozen=True)
class Style:
    """How a model is written. `CHOICES` lists the values of each attribute."""

    layout: str
    arm_coding: str
    code_order: str
    labels: str
    x_scaling: str
    baseline: str
    baseline_is_whole: bool
    subject_effect: str
    visit_effect: bool
    interaction: str
    mask: str
    likelihood: str


@dataclasses.dataclass(frozen=True)
class Trial:
    """A trial in which each subject has one arm and a baseline, and a covariate x at each visit.

    Attributes:
        style: How its model is written.
        rows: A row for each visit of each subject. `arm`, `subject` and `visit` number them from 0,
            and `seen` says whether the response `y` was observed.
    """

    style: Style
    rows: pd.DataFrame

    def count(self, name: str) -> int:
        """Return the number of arms, subjects or visits."""
        return int(self.rows[name].max()) + 1


def random_trial(seed: int) -> Trial:
    """Draw a style, and data that suit it."""
    random = np.random.default_rng(seed)
    style = Style(**{name: pick(random, options) for name, options in CHOICES.items()})
    if style.baseline == "in the prior":
        style = dataclasses.replace(style, subject_effect="centred")
    if style.layout == "matrix" and style.baseline == "looked up":
        style = dataclasses.replace(style, baseline="by subject")

    arm_count = random.integers(2, 4) + (style.mask == "an arm")
    subject_count = arm_count * random.integers(3, 7) + random.integers(0, 3)
    visit_count = random.integers(3, 6)
    subject, visit = np.divmod(np.arange(subject_count * visit_count), visit_count)
    arm_of_subject = random.permutation(np.arange(subject_count) % arm_count)
    baseline = random.normal(50, 8, subject_count) + 4 * arm_of_subject
    if style.baseline_is_whole:
        baseline = random.choice(np.arange(30, 90), subject_count, replace=False)
    rows = pd.DataFrame({"subject": subject, "visit": visit, "arm": arm_of_subject[subject]})
    rows["baseline"] = baseline[subject]
    rows["x"] = random.gamma(6, 2, len(rows))
    rows["y"] = _random_response(random, style.likelihood, len(rows))
    rows["seen"] = True
    if style.mask == "some rows":
        rows["seen"] = (random.random(len(rows)) < 0.8) | (visit == subject % visit_count)
    if style.mask == "an arm":
        rows["seen"] = rows.arm != arm_count - 1
    return Trial(style, rows)


def pick(random: np.random.Generator, options: list[Any]) -> Any:
    """Return one of some options at random."""
    return options[random.integers(len(options))]


def _random_response(random: np.random.Generator, likelihood: str, count: int) -> np.ndarray:
    if likelihood == "Bernoulli":
        return random.integers(0, 2, count)
    if likelihood in ("Poisson", "negative binomial"):
        return random.poisson(4, count)
    return random.gamma(5, 1, count).round(pick(random, [1, 6]))


def label(name: str, number: int, labels: str) -> Any:
    """Return what the user's frame calls a level. Text labels sort unlike their numbers."""
    if labels == "integers" and name != "arm":
        return 101 + 3 * number
    if name == "arm":
        return ["placebo", "low", "high", "other"][number]
    return f"{name[0]}{number + 1}"


def labelled_frame(trial: Trial, rows: pd.DataFrame) -> pd.DataFrame:
    """Return some of a trial's rows as the user has them, with labels and missing responses."""
    frame = rows.drop(columns="seen").assign(y=rows.y.where(rows.seen))
    if rows.seen.all():
        frame["y"] = rows.y
    for name in ("subject", "visit", "arm"):
        levels = [label(name, number, trial.style.labels) for number in range(trial.count(name))]
        frame[name] = [levels[number] for number in rows[name]]
        if trial.style.labels == "categorical":
            frame[name] = pd.Categorical(frame[name], levels)
    return frame


def with_decoys(frame: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """Add columns that the model does not use, and shuffle the order of the columns."""
    subjects = pd.factorize(frame.subject)[0]
    by_subject = random.normal(70, 9, subjects.max() + 1)
    decoys = {
        "row": random.permutation(len(frame)),
        "noise": random.normal(size=len(frame)),
        "weight": by_subject[subjects],
        "ticket": random.permutation(len(by_subject))[subjects] + 7,
        "clinic": np.array(["north", "south", "east"])[(by_subject % 3).astype(int)][subjects],
        "coin": random.integers(0, 2, len(frame)),
        "x_squared": frame.x**2,
        "x_is_high": frame.x > frame.x.median(),
        "arm_label": frame.arm.astype(str).str.upper(),
        "comment": np.where(random.random(len(frame)) < 0.3, None, "fine"),
    }
    kept = {name: values for name, values in decoys.items() if random.random() < 0.6}
    frame = frame.assign(**kept)
    return frame[random.permutation(frame.columns)]
