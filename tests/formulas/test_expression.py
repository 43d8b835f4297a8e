"""Interpreted arithmetic, and the difference quotients that serve where it cannot."""

import numpy as np
import pytest

from lsmjax.extend import Basis, LsmjaxError
from lsmjax.formulas.expression import Expression

X = np.array([0.5, 2.0])


def test_names_and_values():
    expression = Expression("np.where(x > 1, np.log(Q('my z')), -x ** 2) * c + np.pi")
    assert expression.names == ["x", "my z", "c"]
    found = expression({"x": X, "my z": 3 * X, "c": 2.0})
    np.testing.assert_allclose(found, np.array([-0.5, 2 * np.log(6)]) + np.pi)


@pytest.mark.parametrize(
    "code", ["x.mean()", "np.cumsum(x)", "x[0]", "print(x)", "x +", "z", "'x'"]
)
def test_anything_else_is_refused(code):
    with pytest.raises(LsmjaxError):
        Expression(code)({"x": X})


def slope(function, x, span):
    basis = Basis(
        ("x",), "f(x)", lambda columns: function(columns["x"])[:, None], None, {"x": span}
    )
    return basis.slope({"x": x}, "x")[:, 0]


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e9])
def test_quotients_are_accurate_in_any_units(unit):
    x = np.array([1e-4, 0.3, 5.0]) * unit
    np.testing.assert_allclose(slope(np.log, x, 5 * unit), 1 / x, rtol=1e-7)
    found = slope(lambda x: np.sin(x / unit), x, 5 * unit)
    np.testing.assert_allclose(found * unit, np.cos(x / unit), rtol=1e-7)


def test_a_jump_has_one_sided_slopes_beside_it():
    np.testing.assert_allclose(slope(lambda x: x + (x > 1), np.array([0.999, 1.001]), 2.0), 1)


def test_an_infinite_slope_is_refused():
    with pytest.raises(LsmjaxError, match="no derivative at x = 0"):
        slope(np.sqrt, np.array([0.0]), 1.0)
