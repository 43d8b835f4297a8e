"""Count the random models that lsmjax reads rightly, refuses, and gets wrong."""

import argparse
import collections
import os

os.environ.setdefault("PYTENSOR_FLAGS", "cxx=,mode=FAST_COMPILE")

from benchmarks.generated.answers import READERS, judge
from benchmarks.generated.trial import random_trial


def main() -> None:
    """Try each model as it is plainly written, and in disguise. Its worse outcome counts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()

    tally: collections.Counter[tuple[str, str]] = collections.Counter()
    for seed in range(arguments.first, arguments.first + arguments.count):
        library = list(READERS)[seed % 2]
        verdicts = {disguise: judge(seed, library, disguise) for disguise in (0, seed + 1)}
        outcomes = [verdict.outcome for verdict in verdicts.values()]
        tally[library, max(outcomes, key=["right", "refused", "wrong"].index)] += 1
        for disguise, verdict in verdicts.items():
            if verdict.outcome != "right":
                print(f"judge({seed}, {library!r}, {disguise}) is {verdict.outcome}:", flush=True)
                print(f"  {verdict.detail}\n  {random_trial(seed).style}", flush=True)
    for library in READERS:
        counts = [
            f"{tally[library, outcome]} {outcome}" for outcome in ("right", "refused", "wrong")
        ]
        print(f"{library}: {', '.join(counts)}")


if __name__ == "__main__":
    main()
