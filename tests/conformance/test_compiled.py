"""Every case gives the same table compiled as in NumPy."""

import pandas as pd
import pytest

from tests.conformance.test_r_and_sas_tables import CASES, computed


@pytest.mark.parametrize("name", CASES)
def test_both_ways_agree(name):
    plain, compiled = (pd.DataFrame(computed(name, way)) for way in ("never", "always"))
    # The absolute part is for values that are zero but for rounding.
    pd.testing.assert_frame_equal(compiled, plain, rtol=1e-9, atol=1e-12)
