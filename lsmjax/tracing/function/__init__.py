"""Models given as any JAX function."""

from lsmjax.tracing.function.constructor import from_function

__all__ = ["from_function"]
