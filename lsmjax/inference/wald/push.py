"""The delta method for a block of fits."""

import dataclasses
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from lsmjax.engine.arrays import Array, align_with_rows, namespace, pytree
from lsmjax.engine.batches import map_over_block
from lsmjax.engine.control_flow import stop_gradient, with_custom_jvp
from lsmjax.engine.dispatch import CALL_WORK, Kernel
from lsmjax.engine.padding import bucket_length, pad
from lsmjax.estimand.blocked_chain import BlockedChain
from lsmjax.estimand.chain import Chain
from lsmjax.uncertainty.df import DfRule, MixedVariance
from lsmjax.uncertainty.parameter_functions import VarianceMap
from lsmjax.uncertainty.wald import Moments, delta_method, family_covariances

# `coef` with `vcov`, or with `phi` and `phi_vcov`. Each leads with an axis of fits, of length 1
# if all share it.
Fits: TypeAlias = dict[str, Array]
# Up to this many entries, the map from a covariance to the variances is kept as a matrix.
_SMALL_MAP = 2**18


@pytree
class Target:
    """What each fit is pushed through.

    Attributes:
        mixed: The variance model, which gives each fit's covariance and its rule, if they vary.
        slots: The rows of each family, if their covariances are wanted.
    """

    chain: Chain | BlockedChain
    estimable: Array
    rule: DfRule
    mixed: MixedVariance | None
    slots: Array | None

    def numbers_each(self, width: int) -> int:
        """About how many floats one fit takes."""
        slots, chain = self.slots, self.chain
        joint = 0 if slots is None else 2 * slots.size * (slots.shape[1] + width)
        jacobian = (
            0 if self.mixed is None and _is_small(chain, width) else chain.linearize_work(width)
        )
        mixed = 0 if self.mixed is None else self.mixed.work
        return 2 * width**2 + 16 * chain.size + jacobian + joint + mixed


class Pushed(NamedTuple):
    """Each fit's moments, and the covariances within families if they are wanted."""

    moments: Moments
    cov: Array | None


def soundness(target: Target, fits: Fits, moments: Moments) -> tuple[Array, Array]:
    """Whether each fit is finite and has no negative variance, and each of its rows is defined."""
    xp = namespace(fits, moments)
    defined = xp.isfinite(moments.estimate + moments.se) | ~target.estimable
    sound = defined.all(axis=-1)
    for name, array in fits.items():
        flat = array.reshape(len(array), -1)
        # Every entry of a covariance has reached the standard errors.
        sound = sound if name == "vcov" else sound & xp.isfinite(flat.sum(axis=1))
        if array.ndim == 3:
            # As in `Wald`, rounding may leave a variance of zero slightly below it.
            variances = flat[:, :: array.shape[1] + 1]
            sound = sound & (variances.min(axis=1) >= -1e-12 * variances.max(axis=1))
    return sound, defined


def _push_each(target: Target, fits: Fits) -> Pushed:
    chain, slots = target.chain, target.slots
    many = any(len(array) > 1 for name, array in fits.items() if name != "coef")
    tabulate = many and namespace(fits) is not np and _is_small(chain, fits["coef"].shape[1])
    function = _Tabulated(chain) if tabulate else chain

    def one(fit: Fits) -> tuple[Moments, Array]:
        if target.mixed is None:
            vcov, rule = fit["vcov"], target.rule
        else:
            vcov, rule = target.mixed.at(fit["phi"], fit["phi_vcov"])
        return delta_method(function, fit["coef"], vcov, rule), vcov

    moments, vcov = map_over_block(one, fits)
    if slots is None:
        return Pushed(moments, None)

    def within_families(fit: Fits) -> Array:
        vcov = (fit["vcov"] + fit["vcov"].T) / 2
        return family_covariances(chain.expansion(fit["coef"])[1], vcov, slots)

    # Fits that share a Jacobian and a covariance share their critical values too.
    coef = fits["coef"][:1] if chain.is_linear else fits["coef"]
    varying = {"coef": coef, "vcov": vcov if many else vcov[:1]}
    return Pushed(moments, map_over_block(within_families, varying))


def _isolated_jvp(
    primals: tuple[Target, Fits], tangents: tuple[Target, Fits]
) -> tuple[Pushed, Pushed]:
    """Autodiff, with a sound fit standing in for each unsound one.

    A NaN in one fit's derivative would otherwise reach the gradient of any input that all share.
    """
    target, fits = primals
    xp, pushed = namespace(primals), _push_isolated(target, fits)
    sound = soundness(target, fits, pushed.moments)[0]

    def isolated(array: Array) -> Array:
        kept = sound.any() if len(array) == 1 else align_with_rows(sound, array)
        return xp.where(
            kept, array, stop_gradient(array[0 if len(array) == 1 else xp.argmax(sound)])
        )

    def of_isolated(fits: Fits) -> Pushed:
        return _push_each(target, jax.tree.map(isolated, fits))

    return pushed, jax.jvp(of_isolated, (fits,), (tangents[1],))[1]


def _work(target: Target, fits: Fits) -> float:
    # NumPy's matrix products are as quick as any, and a linear chain needs little else.
    count, width = max(map(len, fits.values())), fits["coef"].shape[1]
    repeats = 1 + sum(np.size(leaf) for leaf in jax.tree.leaves(target.rule)) // width**2
    passes = 0 if target.chain.is_linear else 4 * target.chain.work * width
    return count * repeats * (30 * CALL_WORK + passes)


def _padded(target: Target, fits: Fits) -> tuple[Target, Fits]:
    if target.mixed is not None or isinstance(target.chain, BlockedChain):
        return target, fits
    coef, vcov, width = fits["coef"], fits["vcov"], bucket_length(fits["coef"].shape[1])
    chain, rule = target.chain.padded(width), target.rule.padded(width)
    target = Target(chain, pad(target.estimable, chain.size), rule, None, target.slots)
    return target, {"coef": pad(coef, len(coef), width), "vcov": pad(vcov, len(vcov), width, width)}


_push_isolated = with_custom_jvp(_isolated_jvp)(_push_each)
push_fits = Kernel(_push_isolated, _work, _padded)


def _is_small(chain: Chain | BlockedChain, width: int) -> bool:
    return chain.is_linear and chain.size * width**2 <= _SMALL_MAP


@dataclasses.dataclass(frozen=True)
class _Tabulated:
    """A linear chain for many covariances: all their variances are then one matrix product."""

    chain: Chain | BlockedChain

    def linearize(self, theta: Array) -> tuple[Array, VarianceMap]:
        shift, rows = self.chain.expansion(namespace(theta).zeros(theta.shape, theta.dtype))

        def variance(vcov: Array) -> Array:
            used = rows[:, : len(vcov)]
            products = (used[:, :, None] * used[:, None, :]).reshape(len(used), -1)
            return vcov.reshape(-1) @ products.T

        return theta @ rows.T + shift, variance
