"""Adapters from outside libraries to lsmjax, with one module or folder for each library.

An adapter takes a library's fitted object and returns a `Model`. It may import `lsmjax.extend` and
the folders `population`, `families`, `readers` and `tracing` of lsmjax, but never another adapter.
lsmjax imports an adapter by name when it first meets that library, so none loads before it is
needed. Read `statsmodels/linear.py` first.
"""

# A pickle of format 0 may name a module that was once here before it names any of lsmjax's.
# Importing lsmjax makes such names resolve.
import lsmjax  # noqa: F401
