"""LS means of the pigs data from a statsmodels fit, and from a NumPyro posterior of that model.

The response is the concentration of free plasma leucine, by the source and the percentage of
protein in the diet. The design is unbalanced, so ordinary means of the sources would mislead.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import statsmodels.formula.api as smf
from numpyro.infer import MCMC, NUTS

import lsmjax as lsm


def model(source, percent, conc=None):
    by_source = numpyro.sample("by_source", dist.Normal(3.5, 5).expand([3]))
    by_percent = numpyro.sample("by_percent", dist.ZeroSumNormal(5, (4,)))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1))
    eta = numpyro.deterministic("eta", by_source[source] + by_percent[percent])
    numpyro.sample("obs", dist.LogNormal(eta, sigma), obs=conc)


def show(title, fit):
    means = lsm.lsmeans(fit, "source")
    print(f"\n{title}\n{'=' * len(title)}\n")
    print(means.summary(type="response"), end="\n\n")
    print(means.pairs().summary(type="response", infer=True))


def main():
    pigs = lsm.datasets.load("pigs").astype({"percent": "category"})
    show("Least squares, by statsmodels", smf.ols("np.log(conc) ~ source + percent", pigs).fit())

    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=4000, progress_bar=False)
    codes = [np.asarray(pigs[name].cat.codes) for name in ("source", "percent")]
    mcmc.run(jax.random.key(0), *codes, conc=np.asarray(pigs["conc"]))
    show("Posterior, by NumPyro's NUTS", lsm.from_numpyro(mcmc, pigs, site="eta", link="log"))


if __name__ == "__main__":
    main()
