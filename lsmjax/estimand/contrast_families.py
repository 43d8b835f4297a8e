"""Reading the `method` of `contrast` as a family: a rule that gives any by-group its contrasts.

A method is the name of a built-in family, a user's function of the levels, or coefficients.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from numpy.typing import ArrayLike

from lsmjax.engine.errors import (
    LsmjaxError,
    UnsupportedError,
    check_keywords,
    choose,
    keyword_names,
    listing,
)
from lsmjax.engine.options import AdjustmentName
from lsmjax.estimand import contrast_builtins
from lsmjax.estimand.contrast_builtins import (
    FREQUENCY_WEIGHTINGS,
    scale_to_unit_length,
)
from lsmjax.estimand.contrast_coefficients import ContrastSet, GroupLevels, read_user_contrasts

FamilyName: TypeAlias = Literal[
    "pairwise", "revpairwise", "poly", "trt.vs.ctrl", "trt.vs.ctrl1", "trt.vs.ctrlk", "eff",
    "del.eff", "consec", "mean_chg", "helmert", "opoly", "identity", "nrmlz", "tukey", "dunnett",
]  # fmt: skip
# A family's name, named rows of coefficients or bare ones, or a function from levels to those.
ContrastMethod: TypeAlias = FamilyName | Mapping[str, object] | ArrayLike | Callable[..., object]
CONTRAST_FAMILY_NAMES: tuple[FamilyName, ...] = get_args(FamilyName)


class _BuiltinFamily(NamedTuple):
    """A built-in family, before its options are known.

    Attributes:
        build: Makes a by-group's contrasts from its levels and the options.
        adjust: The default multiplicity adjustment.
        smallest_group: The fewest rows that a by-group needs.
    """

    build: Callable[..., ContrastSet]
    adjust: AdjustmentName
    smallest_group: int = 2


_BUILTIN_FAMILIES: dict[FamilyName, _BuiltinFamily] = {
    "pairwise": _BuiltinFamily(contrast_builtins.pairwise, "tukey"),
    "revpairwise": _BuiltinFamily(contrast_builtins.revpairwise, "tukey"),
    "poly": _BuiltinFamily(contrast_builtins.poly, "none"),
    "trt.vs.ctrl": _BuiltinFamily(contrast_builtins.trt_vs_ctrl, "mvt"),
    "trt.vs.ctrl1": _BuiltinFamily(contrast_builtins.trt_vs_first, "mvt"),
    "trt.vs.ctrlk": _BuiltinFamily(contrast_builtins.trt_vs_last, "mvt"),
    "eff": _BuiltinFamily(contrast_builtins.eff, "fdr"),
    "del.eff": _BuiltinFamily(contrast_builtins.del_eff, "fdr"),
    "consec": _BuiltinFamily(contrast_builtins.consec, "mvt"),
    "mean_chg": _BuiltinFamily(contrast_builtins.mean_chg, "mvt"),
    "helmert": _BuiltinFamily(contrast_builtins.helmert, "none"),
    "opoly": _BuiltinFamily(contrast_builtins.opoly, "none"),
    "identity": _BuiltinFamily(contrast_builtins.identity, "none", smallest_group=1),
}
_ALIASES: dict[str, FamilyName] = {"tukey": "pairwise", "dunnett": "trt.vs.ctrl"}


@dataclasses.dataclass(frozen=True)
class ContrastFamily:
    """A rule that makes contrasts from the levels of any by-group, with its options fixed.

    Attributes:
        name: The name of the built-in family or of the user's function, or "custom".
        build: Makes one by-group's contrasts from its levels.
        adjust: The default multiplicity adjustment.
        smallest_group: The fewest rows that a by-group needs. A smaller one gets no contrasts.
        weighting: One of `FREQUENCY_WEIGHTINGS`, if `build` needs the levels' frequencies.
    """

    name: str
    build: Callable[[GroupLevels], ContrastSet]
    adjust: str = "none"
    smallest_group: int = 1
    weighting: str | None = None


def read_contrast_family(method: ContrastMethod, options: Mapping[str, Any]) -> ContrastFamily:
    """Return the family that a user's `method` stands for.

    Args:
        method: A built-in family's name, a function from a list of levels to coefficients, or
            the coefficients themselves.
        options: Keywords for that family or function, such as `ref=`.
    """
    if isinstance(method, str):
        return _builtin_family(method, options)
    if callable(method):
        return _function_family(method, options)
    check_keywords(options, ())
    return ContrastFamily("custom", functools.partial(read_user_contrasts, method))


def _builtin_family(method: str, options: Mapping[str, Any]) -> ContrastFamily:
    name = _ALIASES.get(method) or choose("contrast family", method, CONTRAST_FAMILY_NAMES)
    if name == "nrmlz":
        return _normalized_family(**options)
    builtin = _BUILTIN_FAMILIES[name]
    for keyword in options:
        if keyword not in keyword_names(builtin.build):
            raise UnsupportedError(
                f"Unknown keyword {keyword!r} for the family {method!r}. It is for "
                f"{listing(_families_with_keyword(keyword))}."
            )
    weights = options.get("weights")
    needs_frequencies = isinstance(weights, str) and weights in FREQUENCY_WEIGHTINGS
    return ContrastFamily(
        name,
        functools.partial(builtin.build, **options),
        builtin.adjust,
        builtin.smallest_group,
        weighting=weights if needs_frequencies else None,
    )


def _families_with_keyword(keyword: str) -> list[FamilyName]:
    names = [
        name
        for name, builtin in _BUILTIN_FAMILIES.items()
        if keyword in keyword_names(builtin.build)
    ]
    # The only keyword that no entry of the table has is `family=`.
    return names or ["nrmlz"]


def _normalized_family(family: ContrastMethod | None = None, **options: object) -> ContrastFamily:
    """Return the family `nrmlz`: another `family`, with each contrast scaled to length 1."""
    if family is None:
        raise LsmjaxError("nrmlz scales another family's contrasts. Name it, as family='helmert'.")
    unscaled = read_contrast_family(family, options)

    def build(levels: GroupLevels) -> ContrastSet:
        return scale_to_unit_length(unscaled.build(levels))

    return dataclasses.replace(unscaled, build=build)


def _function_family(function: Callable[..., object], options: Mapping[str, Any]) -> ContrastFamily:
    """Return the family of a user's function. Its attribute `adjust` is the default adjustment."""
    try:
        inspect.signature(function).bind(None, **options)
    except TypeError:
        keywords = f", with the keywords {listing(options)}" if options else ""
        raise UnsupportedError(
            f"A function that makes contrasts is called on the list of levels{keywords}, and this "
            "one cannot be."
        ) from None
    except ValueError:
        pass  # Some built-in functions do not tell their signature.

    def build(levels: GroupLevels) -> ContrastSet:
        return read_user_contrasts(function(list(levels.values), **options), levels)

    name = getattr(function, "__name__", "custom")
    return ContrastFamily(name, build, getattr(function, "adjust", "none"))


def takes_keyword(method: ContrastMethod, keyword: str) -> bool:
    """Say whether `method` is a user's function that takes this keyword, and so is given it."""
    if not callable(method):
        return False
    try:
        inspect.signature(method).bind_partial(None, **{keyword: None})
    except (TypeError, ValueError):
        return False
    return True
