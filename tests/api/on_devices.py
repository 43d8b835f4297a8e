"""What the tests of devices compute. As a script, it runs on four devices and saves the answers.

Usage: python -m tests.api.on_devices FILE [PROCESS ADDRESS]
With an address it is one of two processes, each with two devices.
"""

import functools
import sys

import jax
import numpy as np
import pandas as pd
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import lsmjax as lsm
from lsmjax.engine.devices import gather_to_numpy

DATA = pd.DataFrame({"a": list("pqr") * 3, "x": np.arange(9.0)})
RNG = np.random.default_rng(0)
COEF, DRAWS = RNG.normal(size=(12, 6)), RNG.normal(size=(4, 51, 6)) / 10
VCOV = np.eye(6) * RNG.uniform(0.5, 1, (12, 6, 1))
GRIDS = pd.DataFrame({"x": np.linspace(0, 1, 11)})
MODEL = lsm.from_coefs(COEF[0], VCOV[0], "~ a * x", DATA, df=7)
POSTERIOR = lsm.from_draws(DRAWS[0], "~ a * x", DATA, link="log")
PAIRS = lsm.lsmeans(MODEL, "a").pairs()
evaluate = functools.partial(PAIRS.evaluate, infer=False)


def spread_answers():
    """No count here divides by four, and all take several blocks on each device."""
    grids = lsm.lsmeans(MODEL, "a", at=GRIDS).pairs(adjust="holm")
    with lsm.options(memory=2500):
        return {
            "fits": PAIRS.to_frame(evaluate(COEF[:11], VCOV[:11]))["se"],
            "grids": grids.summary()["p_value"],
            "grids evaluated": grids.evaluate(COEF[1], VCOV[1], infer=False).se,
            "draws": lsm.lsmeans(POSTERIOR, "a", regrid="response").summary()["upper"],
            "draws evaluated": PAIRS.evaluate(draws=DRAWS[1]).upper,
        }


def refits():
    import statsmodels.formula.api as smf

    fit = smf.poisson("y ~ x", pd.concat([DATA] * 2).assign(y=np.arange(18) % 7)).fit(disp=0)
    return lsm.bootstrap(fit, 21).uncertainty.source


def sharded_answers(place):
    """Outputs that are sharded if `place` shards the inputs."""
    with lsm.options(memory=2500), jax.enable_x64(True):
        coef = place(COEF)
        return {
            "fits": evaluate(coef, VCOV).se,
            "jit": jax.jit(evaluate)(coef, VCOV).se,
            "gradient": jax.jit(jax.grad(lambda c: (evaluate(c, VCOV).estimate ** 2).sum()))(coef),
            "posteriors": PAIRS.evaluate(draws=place(DRAWS)).upper,
            "function": PAIRS.function("x")(coef, x=0.5),
        }


def _placed(kind, array):
    sharding = NamedSharding(jax.make_mesh((4,), ("fits",), (kind,)), PartitionSpec("fits"))
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def main(file, process=None, address=None):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2 if address else 4)
    if address:
        settings = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
        jax.distributed.initialize(address, 2, int(process), initialization_timeout=120, **settings)
    with lsm.options(devices=jax.devices()):
        answers = {f"spread {name}": array for name, array in spread_answers().items()}
        answers["even"] = evaluate(COEF, VCOV).se
        answers |= {} if address else {"refits": refits()}
    for kind in (AxisType.Explicit,) if address else (AxisType.Explicit, AxisType.Auto):
        found = sharded_answers(functools.partial(_placed, kind))
        answers |= {f"{kind.name} {name}": array for name, array in found.items()}
    arrays = {name: a for name, a in answers.items() if isinstance(a, jax.Array)}
    shares = {f"share {name}": len(a.addressable_data(0)) / len(a) for name, a in arrays.items()}
    shares |= {f"devices {name}": len(a.sharding.device_set) for name, a in arrays.items()}
    np.savez(file, **{name: gather_to_numpy(array) for name, array in answers.items()}, **shares)


if __name__ == "__main__":
    main(*sys.argv[1:])
