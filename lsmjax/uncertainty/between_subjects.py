"""Telling a contrast between subjects from one within them, in a mixed model.

A "subject" is any unit that has a random effect of its own, such as a patient or a whole plot.
Some changes in the coefficients shift all the rows of each subject alike, as a treatment's effect
does if each subject has one treatment. A contrast within subjects cannot see any such change, and
one between subjects can. So one such change, in general position, tells the two kinds apart.
"""

from collections.abc import Iterable

import numpy as np

from lsmjax.engine.lapack import qr_triangle

# For columns of unit mean square, a shift in a prediction that is this small is rounding error.
NEGLIGIBLE_SHIFT = 1e-8


def between_subject_change(design: np.ndarray, groupings: Iterable[np.ndarray]) -> np.ndarray:
    """Return a change in the coefficients that moves just the contrasts between subjects.

    It moves those by about 1 unit of the response, and others by less than `NEGLIGIBLE_SHIFT`.

    Args:
        design: The fixed effects' design, of shape (rows, coefficients).
        groupings: For each random term, the code of each row's subject.
    """
    column_scales = np.sqrt(np.mean(design**2, axis=0))
    column_scales[column_scales == 0] = 1
    scaled = design / column_scales
    row_count, width = design.shape
    rng = np.random.default_rng(0)
    change = np.zeros(width)
    for subjects in groupings:
        _, first_rows, subject_of_row = np.unique(subjects, return_index=True, return_inverse=True)
        within_subjects = scaled - scaled[first_rows[subject_of_row]]
        _, singular_values, directions = np.linalg.svd(qr_triangle(within_subjects))
        rank = int((singular_values > NEGLIGIBLE_SHIFT * np.sqrt(row_count)).sum())
        constant_within_subjects = directions[rank:]
        change += rng.normal(size=width - rank) @ constant_within_subjects
    return np.asarray(change / column_scales)
