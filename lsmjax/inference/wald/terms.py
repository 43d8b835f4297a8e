"""`joint_tests`: an F test of each term in each by-group, as in an analysis of variance.

A term is tested by the interaction contrasts of its marginal means. Empty cells can leave some of
those not estimable, while other estimable contrasts of the cells belong to no one term. These are
the *confounded* effects, which can be given a test of their own.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.estimand.estimand import Estimand
from lsmjax.estimand.labels import Labels, stack_labels
from lsmjax.estimand.term_hypotheses import TermVariables, all_contrasts, term_contrasts
from lsmjax.inference.estimates import Estimates
from lsmjax.inference.rank import independent_rows, scale_columns
from lsmjax.inference.wald.hypotheses import (
    Hypothesis,
    estimable_hypotheses,
    estimable_part,
    independent_hypotheses,
)
from lsmjax.inference.wald.joint import JointTest, f_test, whitening_matrix
from lsmjax.model.nullspace import NullSpace
from lsmjax.uncertainty.wald import Wald

# What a table calls the test of the confounded effects.
CONFOUNDED = "(confounded)"


class TermTests(NamedTuple):
    """The F tests of some terms, term after term.

    Attributes:
        tests: One test for each term in each by-group.
        terms: The name of each test's term.
        groups: The labels of each test's by-group.
        means: The marginal means of the last term, which tell the scale of all the tests.
        confounded: The df of the confounded effects, for each by-group that has any.
    """

    tests: list[JointTest]
    terms: list[str]
    groups: Labels
    means: Estimand
    confounded: list[int]


class _GroupHypotheses(NamedTuple):
    """The labels of some by-groups, and a hypothesis for each of them."""

    groups: Labels
    hypotheses: list[Hypothesis]


class _Decomposition(NamedTuple):
    """Independent functions that together span the estimable contrasts of one by-group's cells.

    Attributes:
        of_terms: Those that span what the terms test.
        confounded: The further ones that it takes.
    """

    of_terms: Hypothesis
    confounded: Hypothesis


def term_tests(
    terms: Sequence[TermVariables],
    means_of: Callable[[TermVariables], Estimand],
    estimates: Estimates,
    confounded: bool,
    full_model_means_of: Callable[[TermVariables], Estimand] | None = None,
) -> TermTests:
    """Test each term in each by-group. A term that has nothing to test is left out.

    Args:
        terms: The variables of each term.
        means_of: Returns a term's marginal means, in their by-groups.
        estimates: The fit.
        confounded: Whether to end with tests of any confounded effects.
        full_model_means_of: Returns a term's means under the full model, if `means_of` gives each
            term a submodel of its own.

    Raises:
        LsmjaxError: If no term has anything to test.
    """
    wald = estimates.require_wald("joint_tests")
    names = []
    means_by_term = {}
    tested = []
    for term in terms:
        means = means_of(term)
        contrasts = term_contrasts(means, term)
        if contrasts is None:
            continue
        term_hypotheses = estimable_hypotheses(contrasts, wald)
        # A margin that the model does not have is zero by construction.
        if any(len(hypothesis.matrix) or hypothesis.partial for hypothesis in term_hypotheses):
            groups = contrasts.labels.of_groups(means.by)
            names += [":".join(term)] * groups.count
            means_by_term[term] = means
            tested.append(_GroupHypotheses(groups, term_hypotheses))
    if not tested:
        raise LsmjaxError(
            "There is no term to test: no variable outside by= and at= varies, or the model makes "
            "these rows equal. To test that the rows themselves are zero, use joint_test()."
        )

    confounded_df = []
    if any(hypothesis.partial for hypothesis in _flatten(tested)):
        full_model_means = list(means_by_term.values())
        if full_model_means_of is not None:
            full_model_means = [full_model_means_of(term) for term in means_by_term]
        groups, decompositions = _find_confounded_effects(tested, full_model_means, wald)
        confounded_df = [len(parts.confounded.matrix) for parts in decompositions]
        if confounded:
            residuals = [_regress_out_terms(parts, wald) for parts in decompositions]
            tested.append(_GroupHypotheses(groups, residuals))
            names += [CONFOUNDED] * len(residuals)

    # The user did not write these contrasts, and so needs no note that some were dependent.
    tests = [
        f_test(hypothesis._replace(dependent=False), estimates) for hypothesis in _flatten(tested)
    ]
    test_groups = stack_labels([part.groups for part in tested])
    return TermTests(tests, names, test_groups, means, confounded_df)


def _flatten(parts: Sequence[_GroupHypotheses]) -> list[Hypothesis]:
    return [hypothesis for part in parts for hypothesis in part.hypotheses]


def _find_confounded_effects(
    tested: Sequence[_GroupHypotheses], term_means: Sequence[Estimand], wald: Wald
) -> tuple[Labels, list[_Decomposition]]:
    """Find the by-groups that have estimable contrasts beyond those which their terms test.

    All the contrasts within each term's means together span those of the model's cells. So the
    cells, which may be very many, need never be built.

    Args:
        tested: The hypotheses of each term.
        term_means: The marginal means of each term, under the full model.
        wald: The fit.

    Returns:
        The labels of those by-groups, and the contrasts of each.
    """
    spanning = []
    for means in term_means:
        contrasts = all_contrasts(means)
        if contrasts is not None:
            groups = contrasts.labels.of_groups(contrasts.by)
            spanning.append(_GroupHypotheses(groups, independent_hypotheses(contrasts, wald)))

    # Stacking the two lists gives a by-group the same number in both.
    labels = stack_labels([part.groups for part in (*tested, *spanning)])
    group_of_hypothesis = labels.groups(labels.columns)
    stacked = _flatten([*tested, *spanning])
    tested_count = len(_flatten(tested))
    space = term_means[0].estimability.space

    label_rows = []
    decompositions = []
    for group in range(group_of_hypothesis.max() + 1):
        positions = np.flatnonzero(group_of_hypothesis == group)
        of_terms = [stacked[position] for position in positions if position < tested_count]
        of_cells = [stacked[position] for position in positions if position >= tested_count]
        if not of_terms or not of_cells:
            continue
        parts = _decompose(_concatenate(of_terms), _concatenate(of_cells), space)
        if len(parts.confounded.matrix):
            label_rows.append(positions[0])
            decompositions.append(parts)
    return labels.take(np.array(label_rows, dtype=int)), decompositions


def _decompose(
    of_terms: Hypothesis, of_cells: Hypothesis, space: NullSpace | None
) -> _Decomposition:
    """Choose a basis of the terms' contrasts, and extend it to all the cells' estimable contrasts.

    Args:
        of_terms: The functions that one by-group's terms test.
        of_cells: Functions that span all the contrasts of its cells, estimable or not.
        space: The null space of the design, or None if it has full rank.
    """
    of_cells = estimable_part(of_cells.take(independent_rows(of_cells.matrix)), space)
    rank = len(of_cells.matrix)
    # The terms' contrasts are rewritten in the basis of the cells'. That drops any rounding error
    # outside that span, which would pass for rank.
    scaled = scale_columns(np.vstack([of_cells.matrix, of_terms.matrix]))
    scaled = scaled[:, of_cells.matrix.any(axis=0)]
    coordinates = np.linalg.lstsq(scaled[:rank].T, scaled[rank:].T, rcond=None)[0].T

    basis = independent_rows(np.vstack([coordinates, np.eye(rank)]))
    is_of_terms = basis < len(coordinates)
    confounded = of_cells.take(basis[~is_of_terms] - len(coordinates))
    return _Decomposition(of_terms.take(basis[is_of_terms]), confounded._replace(partial=False))


def _concatenate(parts: Sequence[Hypothesis]) -> Hypothesis:
    """Return the hypothesis that all the parts hold. It has the least of any frozen df."""
    matrix = np.concatenate([part.matrix for part in parts])
    distance = np.concatenate([part.distance for part in parts])
    frozen_dfs = [part.frozen_df for part in parts if part.frozen_df is not None]
    return Hypothesis(matrix, distance, min(frozen_dfs, default=None))


def _regress_out_terms(parts: _Decomposition, wald: Wald) -> Hypothesis:
    """Return the residuals of the confounded effects from their regression on the terms' contrasts.

    Those are uncorrelated with every term. Their test is the same whichever functions were chosen
    to extend the terms' span.
    """
    of_terms, confounded = parts
    if not len(of_terms.matrix):
        return confounded
    term_cov = of_terms.matrix @ wald.vcov @ of_terms.matrix.T
    whitener = whitening_matrix(of_terms.matrix, term_cov, wald)
    slopes = confounded.matrix @ wald.vcov @ (whitener @ of_terms.matrix).T @ whitener
    return confounded._replace(
        matrix=confounded.matrix - slopes @ of_terms.matrix,
        distance=confounded.distance - slopes @ of_terms.distance,
    )
