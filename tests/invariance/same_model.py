"""One study, every kind of fit to it, and changes to how it is written that leave the model alone.

`python -m tests.invariance.same_model COUNT [FIT ...]` asks so many questions of every version of
every fit, and prints the answers that differ. The tests make a small seeded sample of those.
"""

import collections
import functools
import itertools
import random
import re
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import lifelines
import linearmodels
import mixedlm
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special
from statsmodels.discrete import truncated_model
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import lsmjax as lsm


def study(seed=0, subject_count=70):
    """Subjects at up to three visits, with a response of every kind. `x` counts 8 years from 0."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": range(subject_count), "u": rng.normal(0, 0.7, subject_count)})
    people["a"] = rng.permutation(np.resize(["p", "q", "r"], subject_count))
    rows = people.merge(pd.DataFrame({"visit": [1, 2, 3]}), how="cross")
    rows = rows[(rows.visit < 3) | (rows.id % 4 > 0)].reset_index(drop=True)
    n = len(rows)
    rows["b"] = rng.choice(["no", "yes"], n, p=[0.4, 0.6])
    rows["x"] = rng.integers(0, 8, n).astype(float)
    rows["z"] = rng.normal(size=n)
    rows["w"] = rng.uniform(0.5, 2, n)
    slope = 0.05 + 0.1 * (rows.a == "q")
    linear = slope * (rows.x - 3) + 0.3 * (rows.b == "yes") + 0.2 * rows.z + rows.u
    latent = linear + rng.logistic(size=n)
    return rows.assign(
        y=8 + linear + rng.normal(size=n),
        y2=linear + rng.normal(size=n),
        event=(latent > 0).astype(int),
        grade=np.digitize(latent, [-0.7, 0.9]),
        visits=rng.poisson(np.exp(1 + linear)),
        claims=rng.poisson(np.exp(1.3 + linear / 2)) * (rng.random(n) < 0.7),
        share=special.expit(latent / 3),
        time=rng.exponential(np.exp(-linear)),
        died=(rng.random(n) < 0.8).astype(int),
    )


STUDY = study()
TERMS = "a * x + b + I(x**2) + z"


class Version(NamedTuple):
    """One way to write the model.

    Attributes:
        data: The rows.
        terms: The right side of the formula.
        origin: What was added to `x`, after it was multiplied by `unit`.
        unit: What `x` was multiplied by.
        is_harsh: Whether a library may lose its precision on it, so that lsmjax may refuse or warn.
    """

    data: pd.DataFrame
    terms: str = TERMS
    origin: float = 0.0
    unit: float = 1.0
    is_harsh: bool = False


def with_incomplete_rows(rows):
    extra = rows.head(5).assign(z=np.nan, x=50.0, id=range(1000, 1005))
    return pd.concat([extra, rows], ignore_index=True)


SHUFFLED = STUDY.sample(frac=1, random_state=0)
VERSIONS = {
    "origin": Version(STUDY.assign(x=STUDY.x - 3), origin=-3),
    "far": Version(STUDY.assign(x=STUDY.x + 150), origin=150, is_harsh=True),
    "years": Version(STUDY.assign(x=STUDY.x + 2015), origin=2015, is_harsh=True),
    "large": Version(STUDY.assign(z=STUDY.z + 1e6), is_harsh=True),
    "unit": Version(STUDY.assign(x=STUDY.x / 4, z=STUDY.z * 3), unit=1 / 4),
    "tiny unit": Version(STUDY.assign(z=STUDY.z * 1e6), is_harsh=True),
    "minute unit": Version(STUDY.assign(z=STUDY.z * 1e9), is_harsh=True),
    "reference": Version(
        STUDY.assign(
            a=pd.Categorical(STUDY.a, ["r", "p", "q"]), b=pd.Categorical(STUDY.b, ["yes", "no"])
        )
    ),
    "coding": Version(STUDY, "C(a, Sum) * x + C(b, Helmert) + I(x**2) + z"),
    "row order": Version(SHUFFLED.reset_index(drop=True)),
    "index": Version(SHUFFLED.set_axis([f"row {i}" for i in SHUFFLED.index])),
    "spelling": Version(STUDY, "z + np.power(x, 2) + b + x + a + x:a"),
    "nested slopes": Version(STUDY, "a + a:x + b + I(x * x) + I(2 * z + 1)"),
    "no intercept": Version(STUDY, "0 + a + a:x + b + I(x**2) + z"),
    "integers": Version(STUDY.astype({"x": "int16", "a": "category"})),
    "missing": Version(with_incomplete_rows(STUDY)),
}


class Fit(NamedTuple):
    """One kind of fit.

    Attributes:
        make: It takes the formula's right side and the data, and returns the library's fit.
        options: Further keywords of `lsmeans`.
        tolerance: How closely the library's optimiser finds the same maximum, as a share.
        needs_data: Whether `lsmeans` needs `data=`.
        lacks: The versions that the library cannot fit, or for which it fits another model.
        is_relative: Whether only contrasts of its means are defined.
    """

    make: Callable
    options: dict = {}  # noqa: RUF012
    tolerance: float = 1e-5
    needs_data: bool = False
    lacks: tuple = ()
    is_relative: bool = False


def statsmodels(cls, left, fit=None, arrays=None, **keywords):
    """`arrays` names the column for each keyword of the model that takes a value for each row."""

    def make(terms, data):
        complete = data.dropna() if arrays or "groups" in keywords else data
        columns = {name: complete[column].to_numpy() for name, column in (arrays or {}).items()}
        model = cls.from_formula(f"{left} ~ {terms}", complete, **keywords, **columns)
        options = dict(fit or {})
        if options.get("cov_type") == "cluster":
            options["cov_kwds"] = {"groups": data.dropna().id.to_numpy()}
        return model.fit(**options)

    return make


def gls(covariance, left="y", **keywords):
    return lambda terms, data: lsm.fit_gls(
        f"{left} ~ {terms}", data, "id", "visit", covariance, **keywords
    )


def lme4_style(function, left, **keywords):
    return lambda terms, data: function(f"{left} ~ {terms} + (1 | id)", data, **keywords)


def survival(cls, **keywords):
    return lambda terms, data: cls().fit(data, "time", "died", formula=terms, **keywords)


def panel(cls, effects="", **options):
    def make(terms, data):
        intercept = "" if terms.startswith("0") else "1 + "
        indexed = data.dropna().set_index(["id", "visit"])
        return cls.from_formula(f"y ~ {intercept}{terms}{effects}", indexed).fit(**options)

    return make


NEWTON = {"method": "newton", "disp": False, "maxiter": 200}
BFGS = {"method": "bfgs", "disp": False, "maxiter": 3000, "gtol": 1e-9}
EXACT = {"tol": 1e-12}
BINOMIAL, POISSON = sm.families.Binomial(), sm.families.Poisson()
GAMMA = sm.families.Gamma(sm.families.links.Log())
EXCHANGEABLE = sm.cov_struct.Exchangeable
BASELINE = ("no intercept",)
PLAIN_TERMS = ("coding", "spelling", "nested slopes", "no intercept")
LIFELINES = {"needs_data": True, "lacks": ("missing", *BASELINE), "tolerance": 5e-3}
FITS = {
    "OLS": Fit(statsmodels(sm.OLS, "np.log(y)")),
    "OLS HC3": Fit(statsmodels(sm.OLS, "y", {"cov_type": "HC3"})),
    "OLS named HC2": Fit(statsmodels(sm.OLS, "y"), {"vcov": "HC2"}),
    "OLS clustered": Fit(statsmodels(sm.OLS, "y", {"cov_type": "cluster", "use_t": True})),
    "WLS": Fit(statsmodels(sm.WLS, "np.sqrt(y)", arrays={"weights": "w"})),
    "GLS": Fit(statsmodels(sm.GLS, "y", arrays={"sigma": "w"})),
    "RLM": Fit(statsmodels(sm.RLM, "y", {"cov": "H2", **EXACT})),
    "GLM binomial": Fit(statsmodels(sm.GLM, "event", EXACT, family=BINOMIAL)),
    "GLM quasi": Fit(
        statsmodels(sm.GLM, "visits", {"scale": "X2", **EXACT}, {"exposure": "w"}, family=POISSON)
    ),
    "GLM Gamma": Fit(statsmodels(sm.GLM, "y", {"cov_type": "cluster", **EXACT}, family=GAMMA)),
    "GEE": Fit(
        lambda terms, data: smf.gee(
            f"event ~ {terms}", "id", data.dropna(), family=BINOMIAL, cov_struct=EXCHANGEABLE()
        ).fit(ctol=1e-8),
        tolerance=1e-4,
    ),
    "Logit": Fit(statsmodels(sm.Logit, "event", NEWTON)),
    "Probit": Fit(statsmodels(sm.Probit, "event", {"cov_type": "HC0", **NEWTON})),
    "Poisson": Fit(statsmodels(sm.Poisson, "visits", NEWTON)),
    "NegativeBinomial": Fit(statsmodels(sm.NegativeBinomial, "visits", BFGS), tolerance=1e-4),
    "GeneralizedPoisson": Fit(statsmodels(sm.GeneralizedPoisson, "visits", BFGS), tolerance=1e-3),
    "ZeroInflated": Fit(statsmodels(sm.ZeroInflatedPoisson, "claims", BFGS), tolerance=1e-3),
    "Truncated": Fit(
        statsmodels(truncated_model.TruncatedLFPoisson, "claims", BFGS), tolerance=1e-3
    ),
    "Hurdle": Fit(statsmodels(truncated_model.HurdleCountModel, "claims", BFGS), tolerance=1e-3),
    "QuantReg": Fit(
        statsmodels(sm.QuantReg, "y", {"p_tol": 1e-9, "max_iter": 9000}), tolerance=1e-2
    ),
    "IV2SLS": Fit(
        lambda terms, data: linearmodels.IV2SLS.from_formula(
            f"y ~ {'' if terms.startswith('0') else '1 + '}{terms} + [y2 ~ u]", data.dropna()
        ).fit(),
        needs_data=True,
    ),
    "Beta": Fit(statsmodels(BetaModel, "share", BFGS), tolerance=1e-3, lacks=("missing",)),
    "Ordered": Fit(statsmodels(OrderedModel, "grade", BFGS), tolerance=1e-3, lacks=BASELINE),
    "MNLogit": Fit(statsmodels(sm.MNLogit, "grade", NEWTON), {"by": "grade"}),
    "MANOVA": Fit(lambda terms, data: sm.MANOVA.from_formula(f"y + y2 ~ {terms}", data)),
    "PHReg": Fit(
        statsmodels(sm.PHReg, "time", arrays={"status": "died"}),
        tolerance=1e-3,
        lacks=BASELINE,
        is_relative=True,
    ),
    "MixedLM": Fit(statsmodels(sm.MixedLM, "np.log(y)", groups="id"), tolerance=1e-3),
    "MixedLM KR": Fit(statsmodels(sm.MixedLM, "y", groups="id"), {"df": "kenward-roger"}, 1e-3),
    "MixedLM integrated": Fit(
        statsmodels(sm.MixedLM, "np.log(y)", groups="id"), {"integrate": True}, 1e-3
    ),
    "lmer": Fit(lme4_style(mixedlm.lmer, "y"), tolerance=1e-3, lacks=PLAIN_TERMS),
    "glmer": Fit(
        lme4_style(mixedlm.glmer, "visits", family=mixedlm.families.Poisson()),
        tolerance=1e-2,
        lacks=PLAIN_TERMS,
    ),
    "Cox": Fit(survival(lifelines.CoxPHFitter), **LIFELINES, is_relative=True),
    "Weibull": Fit(survival(lifelines.WeibullAFTFitter), **LIFELINES),
    "PooledOLS": Fit(
        panel(linearmodels.PooledOLS, cov_type="clustered", cluster_entity=True), needs_data=True
    ),
    "PanelOLS": Fit(
        panel(linearmodels.PanelOLS, " + TimeEffects"), needs_data=True, lacks=BASELINE
    ),
    "fit_gls": Fit(gls("unstructured", "np.log(y)")),
    "fit_gls KR": Fit(gls("ar1", weights="w"), {"df": "kenward-roger"}),
    "fit_gls SAS": Fit(gls("toeplitz"), {"df": "kenward-roger-sas"}),
    "fit_gls empirical": Fit(gls("compound-symmetry", method="ml"), {"vcov": "empirical"}),
}

WEIGHTS = ("equal", "proportional", "outer", "cells", "flat", "counterfactual")
SCALES = {"link": {}, "response": {"type": "response"}, "regridded": {"regrid": "response"}}
VERBS = ("means", "pairs", "at", "trends", "joint tests", "type 2")
QUESTIONS = [
    (verb, weights, scale)
    for verb, weights, scale in itertools.product(VERBS, WEIGHTS, SCALES)
    if verb != "joint tests" or scale != "response"
    if verb != "type 2" or (weights, scale) == ("equal", "link")
]
NUMBERS = ["estimate", "se", "df", "statistic", "df1", "df2"]


@functools.cache
def fitted(fit_name, version_name=None):
    """Return the library's fit, or None if the library itself fails on a harsh version."""
    version = VERSIONS.get(version_name, Version(STUDY))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            return FITS[fit_name].make(version.terms, version.data)
        except Exception:
            if version.is_harsh and not fit_name.startswith("fit_gls"):
                return None
            raise


def table_of(fit_name, version_name, question):
    """Answer a question with the numbers of its table, in the study's own units and order."""
    verb, weights, scale = question
    kind = FITS[fit_name]
    version = VERSIONS.get(version_name, Version(STUDY))
    fit = fitted(fit_name, version_name)
    options = {"weights": weights, "at": {"a": ["p", "q", "r"]}, **SCALES[scale], **kind.options}
    if kind.needs_data:
        options["data"] = version.data
    if verb in ("joint tests", "type 2"):
        del options["at"]
        table = lsm.joint_tests(fit, submodel="type2" if verb == "type 2" else None, **options)
        terms = [":".join(sorted(term.split(":"))) for term in table.term]
        table = table.iloc[np.argsort(terms, kind="stable")]
    elif verb == "trends":
        table = lsm.lstrends(fit, "a", var="x", **options).summary()
        table = table.assign(estimate=table.estimate * version.unit, se=table.se * version.unit)
    else:
        if verb == "at":
            options["at"]["x"] = 6 * version.unit + version.origin
        result = lsm.lsmeans(fit, "a", **options)
        if verb == "pairs" or kind.is_relative:
            result = result.pairs(adjust="none")
        table = result.summary()
    return table[[name for name in NUMBERS if name in table]].to_numpy(dtype=float)


def outcome_of(fit_name, version_name, question):
    """Return a question's numbers, or else lsmjax's refusal or warning as text."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", lsm.LsmjaxWarning)
        try:
            return table_of(fit_name, version_name, question)
        except (lsm.LsmjaxError, lsm.LsmjaxWarning) as complaint:
            return str(complaint)


plain_outcome_of = functools.cache(lambda fit_name, question: outcome_of(fit_name, None, question))


def compare(fit_name, version_name, question):
    """Return "same", "both refused", "lost by the library", or else how the two answers differ."""
    if fitted(fit_name, version_name) is None:
        return "lost by the library"
    expected = plain_outcome_of(fit_name, question)
    actual = outcome_of(fit_name, version_name, question)
    if isinstance(expected, str):
        return "both refused" if isinstance(actual, str) else f"only the plain fit: {expected}"
    if isinstance(actual, str):
        is_excused = VERSIONS[version_name].is_harsh and not fit_name.startswith("fit_gls")
        return (
            "lost by the library"
            if is_excused and re.search("[Cc]entr|converge", actual)
            else actual
        )
    if actual.shape != expected.shape:
        return f"shape {actual.shape}, not {expected.shape}"
    tolerance = np.full(expected.shape[1], FITS[fit_name].tolerance)
    if VERSIONS[version_name].is_harsh and tolerance[0] >= 1e-3:
        # A library's optimiser may stop this far off, which lsmjax still counts as converged.
        tolerance[:] = 2e-2
    if question[0] in ("joint tests", "type 2"):
        # Satterthwaite's joint df depend a little on which contrasts span a term, as lmerTest's do.
        tolerance[-1] = 5e-2
    finite = np.abs(np.nan_to_num(expected, posinf=0))
    slack = tolerance * finite.max(axis=0)
    if np.isclose(actual, expected, rtol=tolerance, atol=slack, equal_nan=True).all():
        return "same"
    return f"differs:\n{actual}\n{expected}"


AGREEMENTS = ("same", "both refused", "lost by the library")


def versions_of(fit_name):
    return [name for name in VERSIONS if name not in FITS[fit_name].lacks]


def main(question_count, fit_names):
    """Ask a seeded sample of the questions of every version of some fits, and print the faults."""
    rng = random.Random(0)
    totals = collections.Counter()
    for fit_name in fit_names:
        for version_name in versions_of(fit_name):
            faults = {}
            for question in rng.sample(QUESTIONS, min(question_count, len(QUESTIONS))):
                verdict = compare(fit_name, version_name, question)
                if verdict not in AGREEMENTS:
                    faults[question] = verdict
                totals[verdict if verdict in AGREEMENTS else "fault"] += 1
            if faults:
                print(f"{fit_name}, {version_name}: {list(faults)}: {next(iter(faults.values()))}")
        print(fit_name, dict(totals), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:] or FITS)
