"""Writing a trial's model as a user might, in NumPyro or PyMC, and handing it to lsmjax."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import xarray as xr

import lsmjax as lsm
from benchmarks.generated.trial import Style, Trial, label, labelled_frame, pick, with_decoys

DRAW_COUNT = 6


def arm_contrasts(coding: str, count: int) -> np.ndarray:
    """Return the matrix whose row for an arm's code multiplies the arms' coefficients."""
    if coding == "dummies":
        return np.eye(count)[:, 1:]
    if coding == "sum codes":
        return np.vstack([np.eye(count - 1), -np.ones(count - 1)])
    return np.eye(count)


def scale_x(x: Any, fitted_x: np.ndarray, scaling: str) -> Any:
    """Return the covariate as the model gets it, with the constants of the fitted rows."""
    if scaling == "raw":
        return x
    if scaling == "log":
        return np.log(x)
    if scaling == "unit range":
        return (x - fitted_x.min()) / np.ptp(fitted_x)
    return (x - fitted_x.mean()) / fitted_x.std()


class Writing:
    """One way of writing a trial's model down: an order of rows, codes, and names for the arrays.

    Attributes:
        trial: The trial.
        rows: Its rows, in the order in which the model has them.
        codes: For arms, subjects and visits, the model's code of each.
        frame: The user's data frame.
        arrays: The model's data, by their role.
        names: What the model calls each of those.
    """

    def __init__(self, trial: Trial, disguise: int) -> None:
        """Write the model plainly if `disguise` is 0, and otherwise scramble it with that seed."""
        random = np.random.default_rng(disguise)
        style = trial.style
        self.trial = trial
        rows = trial.rows.sample(frac=1, random_state=disguise) if disguise else trial.rows
        self.codes = {name: self._codes(rows, name, random) for name in ("arm", "subject", "visit")}
        self.frame = labelled_frame(trial, rows)
        if style.layout == "matrix":
            order = np.lexsort([self.codes[name][rows[name]] for name in ("visit", "subject")])
            rows = rows.iloc[order]
        self.rows = rows
        if style.interaction == "stored product":
            self.frame["x_by_arm"] = pd.Series(self.product(rows.x, rows.arm), rows.index)
        self.arrays = self._arrays()
        self.names = {role: role for role in self.arrays}
        if disguise:
            self.frame = with_decoys(self.frame, random)
            prefix = pick(random, ["v", "data_", "arg"])
            numbers = random.permutation(len(self.arrays))
            self.names = {
                role: f"{prefix}{n}" for role, n in zip(self.arrays, numbers, strict=True)
            }

    def _codes(self, rows: pd.DataFrame, name: str, random: np.random.Generator) -> np.ndarray:
        count = self.trial.count(name)
        style = self.trial.style
        if style.code_order == "appearance":
            return np.argsort(pd.unique(rows[name]))
        if style.code_order == "sorted":
            return np.argsort(np.argsort([label(name, n, style.labels) for n in range(count)]))
        return random.permutation(count)

    def product(self, x: Any, arm: Any) -> Any:
        """Return the standardised column of the interaction of x with the second arm."""
        fitted = self.trial.rows.x * (self.trial.rows.arm == 1)
        return np.asarray((x * (arm == 1) - fitted.mean()) / fitted.std())

    def _arrays(self) -> dict[str, np.ndarray]:
        style = self.trial.style
        rows = self.rows
        x = rows.x.to_numpy()
        baseline = (rows.baseline.to_numpy() - 50) / 10
        arrays = {name: codes[rows[name]] for name, codes in self.codes.items()}
        arrays["x"] = x if style.x_scaling == "in the model" else scale_x(x, x, style.x_scaling)
        arrays["contrasts"] = arm_contrasts(style.arm_coding, self.trial.count("arm"))[
            arrays["arm"]
        ]
        arrays["arm_from_one"] = arrays["arm"] + 1
        arrays["product"] = self.product(rows.x, rows.arm)
        arrays["baseline"] = baseline
        arrays["y"] = np.where(rows.seen, rows.y, 1).astype(rows.y.dtype)
        arrays["seen"] = rows.seen.to_numpy()
        if style.layout == "matrix":
            shape = (self.trial.count("subject"), self.trial.count("visit"))
            arrays = {role: a.reshape(*shape, *a.shape[1:]) for role, a in arrays.items()}
            for role in ("arm", "arm_from_one", "contrasts", "baseline"):
                arrays[role] = arrays[role][:, :1]
        arrays["subject_baseline"] = np.zeros(self.trial.count("subject"))
        arrays["subject_baseline"][self.codes["subject"][rows.subject]] = baseline
        return arrays

    def coded_draws(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return draws that are by level in the order of the model's codes."""
        coded = dict(draws)
        for latent, name in {"u": "subject", "time": "visit", "slopes": "arm"}.items():
            coded[latent] = draws[latent][:, np.argsort(self.codes[name])]
        cell_means = draws["arms"][:, np.argsort(self.codes["arm"])]
        contrasts = arm_contrasts(self.trial.style.arm_coding, self.trial.count("arm"))
        coded["intercept"] = np.zeros(DRAW_COUNT)
        coded["arms"] = cell_means
        if contrasts.shape[1] < len(contrasts):
            design = np.column_stack([np.ones(len(contrasts)), contrasts])
            coefficients = np.linalg.solve(design, cell_means.T).T
            coded["intercept"] = coefficients[:, 0]
            coded["arms"] = coefficients[:, 1:]
        return coded


def linear_predictor(trial: Trial, data: Mapping[str, Any], library: Any) -> Any:
    """Declare the model's latents with a library, and return the linear predictor of each row."""
    style = trial.style
    is_matrix = style.layout == "matrix"
    arm_count = trial.count("arm")
    if style.arm_coding == "index":
        eta = library.normal("arms", arm_count)[data["arm"]]
    elif style.arm_coding == "index from one":
        eta = library.normal("arms", arm_count)[data["arm_from_one"] - 1]
    else:
        width = arm_contrasts(style.arm_coding, arm_count).shape[1]
        eta = (data["contrasts"] * library.normal("arms", width)).sum(axis=-1)
        if width < arm_count:
            eta = eta + library.normal("intercept")

    x = data["x"]
    if style.x_scaling == "in the model":
        x = (x - x.mean()) / x.std()
    slope = library.normal("slope")
    if style.interaction == "slopes":
        slope = slope + library.normal("slopes", arm_count)[data["arm"]]
    eta = eta + slope * x
    if style.x_scaling == "quadratic":
        eta = eta + library.normal("curvature") * x**2
    if style.interaction.endswith("product"):
        eta = eta + library.normal("crossed") * data["product"]
    if style.visit_effect:
        time = library.normal("time", trial.count("visit"))
        eta = eta + (time if is_matrix else time[data["visit"]])

    by_subject = _subject_terms(trial, data, library)
    if by_subject is not None:
        eta = eta + (by_subject[:, None] if is_matrix else by_subject[data["subject"]])
    if style.baseline == "by row":
        eta = eta + library.normal("adjustment") * data["baseline"]
    if style.baseline == "looked up":
        eta = eta + library.normal("adjustment") * data["subject_baseline"][data["subject"]]
    return eta


def _subject_terms(trial: Trial, data: Mapping[str, Any], library: Any) -> Any:
    """Return the sum of the terms that have an entry for each subject, or None if there is none."""
    style = trial.style
    count = trial.count("subject")
    regression = None
    if style.baseline in ("by subject", "in the prior"):
        regression = library.normal("adjustment") * data["subject_baseline"]
    if style.subject_effect == "none":
        return regression
    spread = library.positive("spread")
    if style.baseline == "in the prior":
        return library.normal("u", count, regression, spread)
    if style.subject_effect == "centred":
        effects = library.normal("u", count, 0.0, spread)
    else:
        effects = spread * library.normal("u", count)
    return effects if regression is None else regression + effects


def _site_rows(writing: Writing) -> dict[str, Any]:
    """Return the rows of each observed site, by its name."""
    if writing.trial.style.layout != "sites":
        return {"obs": ...}
    arm = writing.arrays["arm"]
    return {f"obs{code}": np.flatnonzero(arm == code) for code in np.unique(arm)}


class _NumPyro:
    """The statements of a NumPyro model."""

    def normal(self, name: str, size: int = 0, mean: Any = 0.0, sd: Any = 1.0) -> Any:
        return numpyro.sample(name, dist.Normal(mean, sd).expand([size] if size else []))

    def positive(self, name: str) -> Any:
        return numpyro.sample(name, dist.HalfNormal())

    def likelihood(self, style: Style, eta: Any) -> Any:
        return {
            "normal": lambda: dist.Normal(eta, 1.0),
            "Student t": lambda: dist.StudentT(4.0, eta, 1.0),
            "Poisson": lambda: dist.Poisson(jnp.exp(eta)),
            "negative binomial": lambda: dist.NegativeBinomial2(jnp.exp(eta), 5.0),
            "Bernoulli": lambda: dist.Bernoulli(logits=eta),
            "gamma": lambda: dist.Gamma(5.0, 5.0 / jnp.exp(eta)),
        }[style.likelihood]()


def read_numpyro(writing: Writing, draws: Mapping[str, np.ndarray]) -> Any:
    """Write the model in NumPyro, and return what `from_numpyro` makes of it."""
    style = writing.trial.style
    library = _NumPyro()

    def model(**arguments: Any) -> None:
        data = {role: arguments[name] for role, name in writing.names.items()}
        eta = linear_predictor(writing.trial, data, library)
        for site, rows in _site_rows(writing).items():
            likelihood = library.likelihood(style, eta[rows])
            if style.mask != "none":
                likelihood = likelihood.mask(data["seen"][rows])
            numpyro.sample(site, likelihood, obs=data["y"][rows])

    arguments = {writing.names[role]: array for role, array in writing.arrays.items()}
    fitted_model = functools.partial(model, **arguments)
    return lsm.from_numpyro(writing.coded_draws(draws), writing.frame, model=fitted_model)


class _PyMC:
    """The statements of a PyMC model."""

    def __init__(self) -> None:
        import pymc

        self.pm = pymc

    def normal(self, name: str, size: int = 0, mean: Any = 0.0, sd: Any = 1.0) -> Any:
        return self.pm.Normal(name, mean, sd, shape=(size,) if size else ())

    def positive(self, name: str) -> Any:
        return self.pm.HalfNormal(name)

    def observe(self, name: str, style: Style, eta: Any, y: np.ndarray) -> None:
        pm = self.pm
        family, parameters = {
            "normal": (pm.Normal, {"mu": eta}),
            "Student t": (pm.StudentT, {"nu": 4, "mu": eta}),
            "Poisson": (pm.Poisson, {"mu": pm.math.exp(eta)}),
            "negative binomial": (pm.NegativeBinomial, {"mu": pm.math.exp(eta), "alpha": 5}),
            "Bernoulli": (pm.Bernoulli, {"logit_p": eta}),
            "gamma": (pm.Gamma, {"alpha": 5, "beta": 5 / pm.math.exp(eta)}),
        }[style.likelihood]
        family(name, **parameters, observed=y)


def read_pymc(writing: Writing, draws: Mapping[str, np.ndarray]) -> Any:
    """Write the model in PyMC, which imputes missing responses, and return what lsmjax makes."""
    library = _PyMC()
    arrays = writing.arrays
    uses_constants = writing.names["x"].startswith("v")
    with library.pm.Model() as model, warnings.catch_warnings(action="ignore"):
        data = {
            role: library.pm.math.constant(array)
            if uses_constants
            else library.pm.Data(writing.names[role], array, shape=array.shape)
            for role, array in arrays.items()
            if role not in ("y", "seen")
        }
        eta = linear_predictor(writing.trial, data, library)
        for site, rows in _site_rows(writing).items():
            y = np.ma.masked_array(arrays["y"][rows], ~arrays["seen"][rows])
            if not y.mask.all():
                library.observe(site, writing.trial.style, eta[rows], y if y.mask.any() else y.data)

    coded = writing.coded_draws(draws)
    variables = {}
    for latent in model.free_RVs:
        values = coded.get(latent.name, np.ones((DRAW_COUNT, *latent.type.shape), latent.dtype))
        dims = [f"{latent.name}_dim_{axis}" for axis in range(values.ndim - 1)]
        variables[latent.name] = (("chain", "draw", *dims), values[None])
    return lsm.from_pymc(model, xr.Dataset(variables), writing.frame)
