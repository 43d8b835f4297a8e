"""Fits to multiply imputed data, combined by Rubin's rules."""

from lsmjax.resampling.pooling.pooled import Pooled, pool

__all__ = ["Pooled", "pool"]
