"""Adapters for statsmodels. Importing a module registers its own."""

from lsmjax_adapters.statsmodels import additive as additive
from lsmjax_adapters.statsmodels import bayes_mixed as bayes_mixed
from lsmjax_adapters.statsmodels import beta as beta
from lsmjax_adapters.statsmodels import bootstrap as bootstrap
from lsmjax_adapters.statsmodels import cox as cox
from lsmjax_adapters.statsmodels import discrete as discrete
from lsmjax_adapters.statsmodels import gee as gee
from lsmjax_adapters.statsmodels import glm as glm
from lsmjax_adapters.statsmodels import gls as gls
from lsmjax_adapters.statsmodels import linear as linear
from lsmjax_adapters.statsmodels import mixed as mixed
from lsmjax_adapters.statsmodels import multinomial as multinomial
from lsmjax_adapters.statsmodels import multivariate as multivariate
from lsmjax_adapters.statsmodels import ordinal as ordinal
from lsmjax_adapters.statsmodels import repeated as repeated
from lsmjax_adapters.statsmodels import robust as robust
from lsmjax_adapters.statsmodels import truncated as truncated
from lsmjax_adapters.statsmodels import zero_inflated as zero_inflated
