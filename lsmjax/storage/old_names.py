"""Where to find the classes and functions that older pickles name by their paths.

A pickle of format 0 names each class by the module that defined it at commit 90578a1. A pickle of
any format does the same for a public class or function that the user's own object refers to. The
keys of both tables are those old paths, so they never change.
"""

from lsmjax.storage.schema import BY_TAG

# For each old module, the tag of the record that now stores each of its classes.
STORED_CLASSES: dict[str, dict[str, str]] = {
    "lsmjax.api.evaluation": {
        "Evaluation": "evaluation",
        "PosteriorEvaluation": "posterior-evaluation",
    },
    "lsmjax.api.fit": {"Fit": "estimates"},
    "lsmjax.api.means": {"MeansAndContrasts": "means-and-contrasts"},
    "lsmjax.api.result": {"Result": "result"},
    "lsmjax.estimand.cells": {
        "Average": "average",
        "Cells": "cells",
        "DesignPrediction": "design-prediction",
        "FunctionPrediction": "function-prediction",
    },
    "lsmjax.estimand.chain": {"Chain": "chain", "Linear": "linear", "Stack": "stack"},
    "lsmjax.estimand.estimability": {"Estimability": "estimability"},
    "lsmjax.estimand.estimand": {"Estimand": "estimand", "Contrasted": "contrasted"},
    "lsmjax.estimand.labels": {"Labels": "labels", "Column": "column"},
    "lsmjax.estimand.maps": {
        "Differences": "differences",
        "Combinations": "combinations",
        "Elementwise": "elementwise",
        "PerParameter": "per-parameter",
    },
    "lsmjax.estimand.scale": {"Scale": "scale"},
    "lsmjax.model.expression": {"Expression": "expression"},
    "lsmjax.model.formula.design": {"Design": "design"},
    "lsmjax.model.formula.forms": {
        "OwnForm": "own-form",
        "Numeric": "numeric-form",
        "Coded": "coded-form",
        "Tabulated": "tabulated-form",
        "_OfFirstArgument": "fitted-call",
        "_Unpickled": "lost-form",
    },
    "lsmjax.model.formula.stateful": {
        "Standardized": "standardized",
        "Powers": "powers",
        "Orthogonal": "orthogonal",
        "Spline": "spline",
    },
    "lsmjax.model.model": {
        "Model": "model",
        "LinearPredictor": "linear-predictor",
        "FunctionPredictor": "function-predictor",
    },
    "lsmjax.model.nullspace": {"NullSpace": "null-space"},
    "lsmjax.model.parameters": {"Parameters": "parameters"},
    "lsmjax.model.rows": {"Rows": "rows", "Factor": "factor", "Covariate": "covariate"},
    "lsmjax.model.terms": {
        "Terms": "terms",
        "Term": "term",
        "Coding": "coding",
        "Plain": "plain",
        "Basis": "basis",
    },
    "lsmjax.report.layout": {"Layout": "legend"},
    "lsmjax.report.table": {"Summary": "table"},
    "lsmjax.transforms.detect": {"_Unknown": "unknown-transform"},
    "lsmjax.transforms.steps": {"Composition": "composition"},
    "lsmjax.transforms.transform": {"Transform": "transform"},
    "lsmjax.uncertainty.df": {"FixedDf": "fixed-df", "UserDf": "user-df"},
    "lsmjax.uncertainty.draws": {"Draws": "draws", "_WithColumn": "draws-and-column"},
    "lsmjax.uncertainty.kenward_roger": {"KenwardRogerDf": "kenward-roger-df"},
    "lsmjax.uncertainty.reml.likelihood": {
        "Likelihood": "likelihood",
        "SumPatterns": "sum-patterns",
        "VisitPatterns": "visit-patterns",
    },
    "lsmjax.uncertainty.reml.random_effects": {
        "_LinearMap": "linear-to-psi",
        "MixedFit": "mixed-fit",
    },
    "lsmjax.uncertainty.reml.repeated": {"RepeatedFit": "repeated-fit"},
    "lsmjax.uncertainty.reml.scoring": {"ToPsi": "structure-to-psi"},
    "lsmjax.uncertainty.reml.variance": {"RemlVariance": "reml-variance"},
    "lsmjax.uncertainty.satterthwaite": {"SatterthwaiteDf": "satterthwaite-df"},
    "lsmjax.uncertainty.sigma": {"Sigma": "sigma"},
    "lsmjax.uncertainty.wald": {"Wald": "wald"},
    "lsmjax.uncertainty.welch": {"WelchDf": "welch-df"},
    "lsmjax_adapters.bambi.centring": {"_Uncentred": "draws-uncentred"},
    "lsmjax_adapters.bambi.constructor": {"Categories": "categories"},
    "lsmjax_adapters.bambi.hsgp": {"_Sines": "sines"},
    "lsmjax_adapters.categories": {"_OrdinalHead": "ordinal-head"},
    "lsmjax_adapters.function.binding": {"Prediction": "user-prediction"},
    "lsmjax_adapters.gls.result": {"GlsFit": "gls-fit"},
    "lsmjax_adapters.gls.structures": {
        "Unstructured": "unstructured",
        "Diagonal": "diagonal",
        "CompoundSymmetry": "compound-symmetry",
        "Autoregressive": "ar1",
        "Custom": "user-covariance",
    },
    "lsmjax_adapters.gls.visits": {"Visits": "visits"},
    "lsmjax_adapters.numpyro.arguments": {"Arguments": "numpyro-arguments"},
    "lsmjax_adapters.numpyro.constructor": {"_SiteValue": "numpyro-site"},
    "lsmjax_adapters.pooling.df": {"BarnardRubinDf": "barnard-rubin-df"},
    "lsmjax_adapters.pooling.pooled": {"Pooled": "pooled"},
    "lsmjax_adapters.posterior": {"_SideBySide": "draws-side-by-side"},
    "lsmjax_adapters.statsmodels.additive": {"_Smooth": "smooth"},
    "lsmjax_adapters.statsmodels.links": {"_NegativeBinomial": "negative-binomial-link"},
    "lsmjax_adapters.statsmodels.zero_inflated": {"_ResponseMean": "zero-inflated-mean"},
}

# For each old module, the present `module:name` of its other classes and functions.
OTHER_NAMES: dict[str, dict[str, str]] = {
    "lsmjax.api.derive": {"State": "lsmjax.storage.format0:State"},
    "lsmjax.api.evaluation": {"marked": "lsmjax.inference.evaluation_results:mark_row_order"},
    "lsmjax.api.files": {"load": "lsmjax:load", "save": "lsmjax:save"},
    "lsmjax.api.grid_result": {"RefGrid": "lsmjax:RefGrid"},
    "lsmjax.api.joint_tests": {"joint_tests": "lsmjax:joint_tests"},
    "lsmjax.api.linear": {
        "concat": "lsmjax:concat",
        "from_estimates": "lsmjax:from_estimates",
        "linest": "lsmjax:linest",
    },
    "lsmjax.api.means": {"lsmeans": "lsmjax:lsmeans", "lstrends": "lsmjax:lstrends"},
    "lsmjax.api.plotting": {"lsmip": "lsmjax:lsmip"},
    "lsmjax.api.reference_grid": {"RefGrid": "lsmjax:RefGrid", "ref_grid": "lsmjax:ref_grid"},
    "lsmjax.api.request": {"Defaults": "lsmjax.storage.format0:Defaults"},
    "lsmjax.engine.interpreter": {"jax_function": "lsmjax.extend:jax_function"},
    "lsmjax.engine.options": {
        "check_entries": "lsmjax.extend:check_entries",
        "options": "lsmjax:options",
    },
    "lsmjax.engine.precision": {"float64": "lsmjax.extend:float64"},
    "lsmjax.fitting.bootstrap": {
        "Grouping": "lsmjax.extend:Grouping",
        "bootstrapped": "lsmjax.extend:bootstrapped",
    },
    "lsmjax.fitting.gls": {"fit_gls": "lsmjax:fit_gls"},
    "lsmjax.fitting.modes": {"in_any_mode": "lsmjax.extend:in_any_mode"},
    "lsmjax.fitting.newton": {"Outcome": "lsmjax.extend:Outcome"},
    "lsmjax.fitting.repeated": {
        "RepeatedFit": "lsmjax.extend:RepeatedFit",
        "repeated_fit": "lsmjax.extend:repeated_fit",
    },
    "lsmjax.fitting.simulation": {"simulate": "lsmjax:simulate"},
    "lsmjax.model.explain.dropped": {"complete_rows": "lsmjax.extend:complete_rows"},
    "lsmjax.model.explain.explanation": {
        "Explanation": "lsmjax.extend:Explanation",
        "Input": "lsmjax.extend:Input",
        "explain": "lsmjax.extend:explain",
    },
    "lsmjax.model.formula.build": {"design": "lsmjax:design"},
    "lsmjax.model.formula.from_matrix": {"read_matrix": "lsmjax.extend:read_matrix"},
    "lsmjax.model.formula.layout": {
        "Layout": "lsmjax.extend:Layout",
        "Piece": "lsmjax.extend:Piece",
        "Use": "lsmjax.extend:Use",
    },
    "lsmjax.model.formula.piece": {
        "Layout": "lsmjax.extend:Layout",
        "Piece": "lsmjax.extend:Piece",
        "Use": "lsmjax.extend:Use",
    },
    "lsmjax.model.formula.read": {"read_spec": "lsmjax.extend:read_spec"},
    "lsmjax.model.formula.response": {"response_transform": "lsmjax.extend:response_transform"},
    "lsmjax.model.formula.verify": {"check_design": "lsmjax.extend:check_design"},
    "lsmjax.model.nullspace": {"null_space": "lsmjax.extend:null_space"},
    "lsmjax.model.registry": {
        "find_adapter": "lsmjax.extend:find_adapter",
        "register_adapter": "lsmjax:register_adapter",
        "unsupported": "lsmjax.extend:unsupported",
    },
    "lsmjax.model.rows": {
        "Table": "lsmjax.extend:Table",
        "as_frame": "lsmjax.extend:as_frame",
        "read_predictor": "lsmjax.extend:read_predictor",
    },
    "lsmjax.transforms.named": {
        "as_transform": "lsmjax.extend:as_transform",
        "make_tran": "lsmjax:make_tran",
    },
    "lsmjax.uncertainty.df": {"DfRule": "lsmjax.extend:DfRule"},
    "lsmjax.uncertainty.gaps": {
        "Gaps": "lsmjax.extend:Gaps",
        "sandwich_gaps": "lsmjax.extend:sandwich_gaps",
    },
    "lsmjax.uncertainty.regression": {"Regression": "lsmjax.extend:Regression"},
    "lsmjax.uncertainty.reml.random_effects": {
        "RandomTerm": "lsmjax.extend:RandomTerm",
        "in_span": "lsmjax.extend:in_span",
        "mixed_fit": "lsmjax.extend:mixed_fit",
    },
    "lsmjax.uncertainty.reml.repeated": {"repeated_fit": "lsmjax.extend:repeated_fit"},
    "lsmjax.uncertainty.satterthwaite": {"satterthwaite": "lsmjax:satterthwaite"},
    "lsmjax.uncertainty.wald": {"check_df": "lsmjax.extend:check_df"},
    "lsmjax_adapters.bambi.constructor": {"from_bambi": "lsmjax:from_bambi"},
    "lsmjax_adapters.bootstrap": {"bootstrap": "lsmjax:bootstrap"},
    "lsmjax_adapters.categories": {
        "_softmax": "lsmjax.families.categories:_SOFTMAX",
        "ordinal": "lsmjax.families.categories:ordinal",
        "multinomial": "lsmjax.families.categories:multinomial",
    },
    "lsmjax_adapters.coefficients": {"from_coefs": "lsmjax:from_coefs"},
    "lsmjax_adapters.draws": {"from_draws": "lsmjax:from_draws"},
    "lsmjax_adapters.function.constructor": {"from_function": "lsmjax:from_function"},
    "lsmjax_adapters.gls.fit": {"fit_gls": "lsmjax:fit_gls"},
    "lsmjax_adapters.numpyro.constructor": {"from_numpyro": "lsmjax:from_numpyro"},
    "lsmjax_adapters.pooling.pooled": {"pool": "lsmjax:pool"},
    "lsmjax_adapters.pymc.constructor": {"from_pymc": "lsmjax:from_pymc"},
}


def _present_homes() -> dict[str, dict[str, str]]:
    """Return where each name of each old module lives now, with the packages above those modules.

    A pickle of an earlier release names modules that no longer exist. The result maps each such
    module to its names, and each name to where it is now, as "module:name".
    """
    homes = {module: dict(names) for module, names in OTHER_NAMES.items()}
    for module, tags in STORED_CLASSES.items():
        for name, tag in tags.items():
            homes.setdefault(module, {})[name] = BY_TAG[tag].home
    for module in list(homes):
        package = module.rpartition(".")[0]
        while "." in package:
            homes.setdefault(package, {})
            package = package.rpartition(".")[0]
    return homes


# For each old module, the present `module:name` of everything that a pickle may ask it for.
MOVED = _present_homes()
