"""Solve many seeded problems of known status, and count the correct results.

The exit code is 1 if any trial is incorrect, raises an exception or times out.
"""

import argparse
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from math import ceil

from tests.support.known_solution import CONCLUSIVE_STATUSES
from tests.support.stress_trials import TRIAL_KINDS, TrialResult, run_trial

# The number of trials of each kind, as a fraction of --count. The slower kinds run less often.
TRIAL_FRACTIONS = {
    "known_solution": 1.0,
    "rescaled": 0.5,
    "nonconvex": 0.04,
    "resumed": 0.2,
    "games": 0.04,
    "expectations": 0.04,
    "trees": 0.04,
}

# The number of trials that a worker process receives at once, to amortize the communication.
CHUNK_SIZE = 20

# An inconclusive status makes no false claim about the problem, so it is listed but is no failure.
ACCEPTABLE_OUTCOMES = ("correct", "inconclusive")


def print_summary(method: str, kind: str, seeds: range, results: Sequence[TrialResult]) -> None:
    """Print the number of correct results for each expected status, then every other result."""
    for status in CONCLUSIVE_STATUSES:
        if outcomes := [result.outcome for result in results if result.expected_status == status]:
            correct_count = outcomes.count("correct")
            print(f"{method:8} {kind:15} {status:11} {correct_count} correct of {len(outcomes)}")
    for seed, result in zip(seeds, results, strict=True):
        if result.outcome != "correct":
            print(f"  seed {seed} ({result.expected_status}): {result.outcome}")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.stress", description=__doc__)
    parser.add_argument("--count", type=int, default=5000, help="trials of kind known_solution")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--methods", nargs="+", default=["auto", "newton", "benders"])
    parser.add_argument("--kinds", nargs="+", choices=TRIAL_KINDS, default=list(TRIAL_KINDS))
    args = parser.parse_args()

    has_failure = False
    for method, kind in product(args.methods, args.kinds):
        seeds = range(args.first, args.first + ceil(args.count * TRIAL_FRACTIONS[kind]))
        run_seed = partial(run_trial, method, kind=kind)
        with ProcessPoolExecutor() as executor:
            results = list(executor.map(run_seed, seeds, chunksize=CHUNK_SIZE))
        print_summary(method, kind, seeds, results)
        has_failure |= any(result.outcome not in ACCEPTABLE_OUTCOMES for result in results)
    return 1 if has_failure else 0


if __name__ == "__main__":
    raise SystemExit(main())
