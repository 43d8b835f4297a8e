"""Links and transformations by name, and the reading of a user's `link=` or `tran=`.

A named transformation is a sequence of *steps*: invertible elementary functions, each a pair of a
name and a parameter, such as ("add", 1.0).
"""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias, get_args

import jax
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.errors import LsmjaxError, choose, suggests_keywords
from lsmjax.engine.interpreter import jax_function
from lsmjax.engine.precision import float64
from lsmjax.transforms.steps import LOG, NEGATE, SQRT, Step
from lsmjax.transforms.transform import Transform, compose

# A name, the result of `make_tran`, or a pair of JAX functions (forward, inverse).
Transformation: TypeAlias = str | Transform | Sequence[Callable[[Array], Array]]

# The transformations that take no parameter.
STEPS_BY_NAME: dict[str, tuple[Step, ...]] = {
    "identity": (),
    "log": (LOG,),
    "log2": (LOG, ("multiply", 1 / math.log(2))),
    "log10": (LOG, ("multiply", 1 / math.log(10))),
    "log1p": (("add", 1.0), LOG),
    "sqrt": (SQRT,),
    "inverse": (("reciprocal", 0.0),),
    "reciprocal": (("reciprocal", 0.0),),
    "inverse_squared": (("power", -2.0),),
    "logit": (("logit", 0.0),),
    "probit": (("probit", 0.0),),
    "cauchit": (("cauchit", 0.0),),
    "cloglog": (("cloglog", 0.0),),
    "loglog": (LOG, NEGATE, LOG, NEGATE),
    "logc": (NEGATE, ("add", 1.0), LOG),
    "atanh": (("arctanh", 0.0),),
    "asinh": (("arcsinh", 0.0),),
    "asinh.sqrt": (SQRT, ("arcsinh", 0.0)),
    "freeman-tukey": (("freeman-tukey", 0.0),),
}
TransformName: TypeAlias = Literal[
    "genlog", "power", "boxcox", "sympower", "asin.sqrt", "identity", "log", "log2", "log10",
    "log1p", "sqrt", "inverse", "reciprocal", "inverse_squared", "logit", "probit", "cauchit",
    "cloglog", "loglog", "logc", "atanh", "asinh", "asinh.sqrt", "freeman-tukey",
]  # fmt: skip
_NAMES: tuple[TransformName, ...] = get_args(TransformName)

# Where a user's pair of functions is tried. The points span proportions and large counts, so that
# some lie inside the domain of any usual transformation.
_TRIAL_POINTS = (0.11, 0.37, 0.62, 0.93, 1.7, 4.3, 23.0, 170.0, 2900.0)


@suggests_keywords
def make_tran(
    name: TransformName, parameter: float | None = None, origin: float = 0.0
) -> Transform:
    """Make a named transformation, to pass as `tran=` or to call inside a formula.

    With `a` the parameter and `y` the response less `origin`:

    | Name | Transformation |
    |---|---|
    | `genlog` | log(y + a); `a` defaults to 1 |
    | `power` | y^a, or log y when a = 0 |
    | `boxcox` | (y^a - 1) / a, or log y when a = 0 |
    | `sympower` | sign(y) abs(y)^a |
    | `asin.sqrt` | asin(sqrt(y / a)); `a` defaults to 1, and 100 suits percentages |

    These take no parameter: `identity`, `log`, `log2`, `log10`, `log1p`, `sqrt`, `inverse`,
    `reciprocal`, `inverse_squared`, `logit`, `probit`, `cauchit`, `cloglog`, `loglog`, `logc`,
    `atanh`, `asinh`, `asinh.sqrt` and `freeman-tukey` (sqrt(y) + sqrt(y + 1)).

    Args:
        name: One of the names above.
        parameter: The `a` of a transformation in the table.
        origin: What to subtract from the response before it is transformed.

    Examples:
        >>> import lsmjax as lsm
        >>> lsm.make_tran("boxcox", 0.5, origin=1)([2, 5, 10])
        array([0., 2., 4.])
    """
    choose("transformation", name, _NAMES)
    if parameter is None and name in ("genlog", "asin.sqrt"):
        parameter = 1.0
    if name in STEPS_BY_NAME:
        if parameter is not None:
            raise LsmjaxError(f"The transformation {name!r} takes no parameter; leave it out.")
        label = str(name)
        steps = STEPS_BY_NAME[name]
    else:
        parameter = _check_finite(f"The parameter of {name!r}", parameter)
        label, steps = _steps_with_parameter(name, parameter)
    if _check_finite("origin", origin) != 0:
        label = f"{label} with origin at {origin:g}"
        steps = (("add", -float(origin)), *steps)
    return compose(label, *steps)


def _steps_with_parameter(name: str, value: float) -> tuple[str, tuple[Step, ...]]:
    """Build one of the transformations that take a parameter.

    Returns:
        What a table's notes call it, and its steps.
    """
    if name == "genlog":
        label = f"log(y + {value:g})"
        if value == 0:
            return label, (LOG,)
        return label, (("add", value), LOG)

    if name in ("sympower", "asin.sqrt") and value <= 0:
        raise LsmjaxError(f"The parameter of {name!r} must be positive, not {value:g}.")
    if name == "asin.sqrt":
        proportion = "y" if value == 1 else f"y / {value:g}"
        return f"asin(sqrt({proportion}))", (("multiply", 1 / value), SQRT, ("arcsin", 0.0))
    if name == "sympower":
        return f"sign(y) |y|^{value:g}", (("sympower", value),)

    # That leaves `power` and `boxcox`, which are both the log at 0.
    if value == 0:
        return "log", (LOG,)
    if name == "power":
        return f"y^{value:g}", (("power", value),)
    steps = (("power", value), ("add", -1.0), ("multiply", 1 / value))
    return f"Box-Cox (lambda = {value:g})", steps


def _check_finite(what: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise LsmjaxError(f"{what} must be a finite number, not {value!r}; see lsm.make_tran.")
    return float(value)


def as_transform(given: Transformation | None) -> Transform | None:
    """Convert a user's `link=` or `tran=` to a `Transform`, or to None if it is the identity.

    Args:
        given: A name, a `Transform`, a (forward, inverse) pair of JAX functions, or None.
    """
    if given is None:
        return None
    if isinstance(given, str):
        given = make_tran(choose("transformation", given, _NAMES))
    if isinstance(given, Transform):
        if given.name == "identity":
            return None
        return given
    if isinstance(given, tuple | list) and len(given) == 2 and all(map(callable, given)):
        forward, inverse = given
        _check_function_pair(forward, inverse)
        return Transform("transformed", forward, inverse)
    raise LsmjaxError(
        f"A link or transformation is a name, the result of lsm.make_tran, or a pair of JAX "
        f"functions (forward, inverse); got {given!r}."
    )


def _check_function_pair(
    forward: Callable[[Array], Array], inverse: Callable[[Array], Array]
) -> None:
    """Refuse functions that JAX cannot trace, or whose inverse recovers none of some trial points.

    If no trial point lies in the forward function's domain, the inverse is taken on trust.
    """

    @jax_function
    def round_trip(points: Array) -> tuple[Array, Array]:
        transformed = forward(points)
        # The derivative is taken only to find out that JAX can take it.
        recovered, _ = jax.jvp(inverse, (transformed,), (transformed,))
        return transformed, recovered

    points = np.array(_TRIAL_POINTS)
    try:
        with float64():
            transformed, recovered = round_trip(points)
    except TypeError as error:
        raise LsmjaxError(
            "JAX cannot differentiate this pair of functions. Write both with jax.numpy, "
            "not NumPy or math."
        ) from error
    if np.isfinite(transformed).any() and not np.isclose(recovered, points, rtol=1e-5).any():
        raise LsmjaxError(
            "The second function does not undo the first. Give (forward, inverse), where "
            "forward takes the response to the scale of the fit."
        )
