"""Errors about a user's function, in the words of the library that it was written for."""

import contextlib
from collections.abc import Collection, Iterator
from typing import NamedTuple

import jax

from lsmjax.engine.errors import LsmjaxError, unknown

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Wording(NamedTuple):
    """What messages call the function's value, and how its predictors should reach it."""

    subject: str
    unbake: str


def labels_note(names: Collection[str]) -> tuple[str, ...]:
    """The note on numeric columns that are not covariates."""
    note = f"Treated as factors, as the model uses them as labels: {', '.join(names)}"
    return (note,) if names else ()


def cause(error: Exception) -> str:
    """The first line of an error."""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


@contextlib.contextmanager
def explained(words: Wording, columns: Collection[str]) -> Iterator[None]:
    """Explain whatever the user's code raises when it is first traced."""
    try:
        yield
    except LsmjaxError:
        raise
    except _NEEDS_VALUES as error:
        raise LsmjaxError(
            f"{words.subject} cannot be traced by JAX ({cause(error)}). Use jax.numpy in place of "
            "NumPy, and jnp.where in place of `if`. Take sizes such as the number of levels from a "
            "constant or an argument of their own, not from np.unique or max of a column."
        ) from error
    except KeyError as error:
        misspelt = unknown("column or parameter", error.args[0] if error.args else "", columns)
        raise LsmjaxError(f"{misspelt} {words.subject} asks for it by name.") from error
    except Exception as error:
        if "same dtypes, got int32, int64" in str(error):
            raise LsmjaxError(
                f"{words.subject} indexes with a NumPy int64 array of its own, which JAX has "
                "already narrowed to 32 bits and now mixes with 64-bit numbers. Make that array "
                "int32: table.astype('int32')."
            ) from error
        raise LsmjaxError(
            f"{words.subject} cannot be evaluated on the data ({cause(error)}). Check that these "
            "are the rows that were fitted, that each variable has exactly one leading axis of "
            f"draws, and that columns used as indices hold integers or categories. {words.unbake}"
        ) from error
