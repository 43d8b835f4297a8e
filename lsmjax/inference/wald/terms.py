"""One joint test of each term in each by-group, and one of what belongs to no term."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lsmjax.engine.errors import LsmjaxError
from lsmjax.estimand.estimand import Estimand
from lsmjax.estimand.labels import Labels, stack_labels
from lsmjax.estimand.term_hypotheses import TermVariables, all_contrasts, term_contrasts
from lsmjax.inference.estimates import Estimates
from lsmjax.inference.rank import independent_rows, unit_free
from lsmjax.inference.wald.hypotheses import Hypothesis, estimable_part, hypotheses, spanning
from lsmjax.inference.wald.joint import JointTest, f_test, whitening
from lsmjax.model.nullspace import NullSpace
from lsmjax.uncertainty.wald import Wald

CONFOUNDED = "(confounded)"


class TermTests(NamedTuple):
    """For each test its term and by-group.

    Attributes:
        means: Those of the last term, whose scale they all share.
        confounded: For each by-group that has some, the estimable df that no term tests.
    """

    tests: list[JointTest]
    terms: list[str]
    groups: Labels
    means: Estimand
    confounded: list[int]


class _Tested(NamedTuple):
    """Hypotheses about some means, one for each of these by-groups."""

    groups: Labels
    hypotheses: list[Hypothesis]


def term_tests(
    terms: Sequence[TermVariables],
    means_of: Callable[[TermVariables], Estimand],
    estimates: Estimates,
    confounded: bool,
    whole_of: Callable[[TermVariables], Estimand] | None = None,
) -> TermTests:
    """The tests, term after term, and last those of the confounded effects if they are wanted.

    Args:
        whole_of: The terms' means under one model, if each is tested under a submodel of its own.
    """
    wald, names, means, tested = estimates.require_wald("joint_tests"), [], {}, []
    for term in terms:
        own = means_of(term)
        if (contrasts := term_contrasts(own, term)) is not None:
            found = _Tested(contrasts.labels.of_groups(own.by), hypotheses(contrasts, wald))
            # A margin that the model does not have is zero by construction.
            if any(len(each.matrix) or each.partial for each in found.hypotheses):
                names += [":".join(term)] * found.groups.count
                means[term] = own
                tested.append(found)
    if not tested:
        raise LsmjaxError(
            "There is no term to test: no variable outside by= and at= varies, or the model makes "
            "these rows equal. To test that the rows themselves are zero, use joint_test()."
        )
    left: list[Hypothesis] = []
    if any(each.partial for found in tested for each in found.hypotheses):
        whole = list(means.values() if whole_of is None else map(whole_of, means))
        groups, pairs = _beyond(tested, whole, wald)
        left = [rest for _, rest in pairs]
        if confounded:
            tested.append(_Tested(groups, [_uncorrelated(*pair, wald) for pair in pairs]))
            names += [CONFOUNDED] * len(pairs)
    tests = [f_test(h._replace(dependent=False), estimates) for t in tested for h in t.hypotheses]
    labels = stack_labels([found.groups for found in tested])
    return TermTests(tests, names, labels, own, [len(rest.matrix) for rest in left])


def _beyond(
    terms: Sequence[_Tested], means: Sequence[Estimand], wald: Wald
) -> tuple[Labels, list[tuple[Hypothesis, Hypothesis]]]:
    """The by-groups whose estimable contrasts go beyond their terms: the terms', and the rest.

    The contrasts within each term's means span those of all cells, which need never be built.
    """
    contrasts = [own for own in map(all_contrasts, means) if own is not None]
    among = [_Tested(own.labels.of_groups(own.by), spanning(own, wald)) for own in contrasts]
    labels = stack_labels([found.groups for found in (*terms, *among)])
    every = [each for found in (*terms, *among) for each in found.hypotheses]
    group, of_terms = labels.groups(labels.columns), sum(found.groups.count for found in terms)
    firsts, pairs = [], []
    for own in (np.flatnonzero(group == index) for index in range(group.max() + 1)):
        tested, whole = (
            [every[i] for i in own if i < of_terms],
            [every[i] for i in own if i >= of_terms],
        )
        if tested and whole:
            pair = _split(_joined(tested), _joined(whole), means[0].estimability.space)
            if len(pair[1].matrix):
                firsts.append(own[0])
                pairs.append(pair)
    return labels.take(np.array(firsts, dtype=int)), pairs


def _split(
    tested: Hypothesis, whole: Hypothesis, space: NullSpace | None
) -> tuple[Hypothesis, Hypothesis]:
    """The independent rows of those tested, and further estimable ones that span the whole."""
    whole = estimable_part(whole.take(independent_rows(whole.matrix)), space)
    # As combinations of the whole, the rows tested have no rounding outside it to pass for rank.
    scaled = unit_free(np.vstack([whole.matrix, tested.matrix]))[:, whole.matrix.any(axis=0)]
    count = len(whole.matrix)
    shares = np.linalg.lstsq(scaled[:count].T, scaled[count:].T, rcond=None)[0].T
    basis = independent_rows(np.vstack([shares, np.eye(count)]))
    rest = whole.take(basis[basis >= len(shares)] - len(shares))
    return tested.take(basis[basis < len(shares)]), rest._replace(partial=False)


def _joined(parts: Sequence[Hypothesis]) -> Hypothesis:
    frozen = [part.frozen_df for part in parts if part.frozen_df is not None]
    matrix, distance = (np.concatenate([part[field] for part in parts]) for field in (0, 1))
    return Hypothesis(matrix, distance, min(frozen, default=None))


def _uncorrelated(terms: Hypothesis, rest: Hypothesis, wald: Wald) -> Hypothesis:
    """The rest less its regression on the terms, which is the same whichever rows span it."""
    if not len(terms.matrix):
        return rest
    shares = whitening(terms.matrix, terms.matrix @ wald.vcov @ terms.matrix.T, wald)
    slopes = rest.matrix @ wald.vcov @ (shares @ terms.matrix).T @ shares
    return rest._replace(
        matrix=rest.matrix - slopes @ terms.matrix, distance=rest.distance - slopes @ terms.distance
    )
