"""Cross the features at random with every way in, and judge each answer independently.

python scripts/cross_features.py [--draws 2000] [--first SEED] [--workers N]
python scripts/cross_features.py --seed SEED

The exit code is 1 if there was a false answer or a traceback.
"""

import argparse
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pprint import pprint

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are small

from crossings.generator import SHARES, draw_of
from crossings.trial import OUTCOMES, WRONG, Trial, trial


def show_one(seed: int) -> int:
    pprint(draw_of(seed), width=100)
    result = trial(seed)
    print(f"\n{result.way}: {result.outcome}, in {result.seconds:.1f} s", *result.notes, sep="\n")
    return int(result.outcome in WRONG)


def show_counts(trials: list[Trial]) -> None:
    print(f"\n{'':14}", *(f"{outcome:>11}" for outcome in OUTCOMES), f"{'s a draw':>9}")
    groups = {way: [one for one in trials if one.way == way] for way in SHARES} | {"all": trials}
    for way, group in groups.items():
        if group:
            counts = Counter(one.outcome for one in group)
            seconds = sum(one.seconds for one in group) / len(group)
            print(f"{way:14}", *(f"{counts[name]:11}" for name in OUTCOMES), f"{seconds:9.2f}")
    print("Sensitivities left out needlessly:", sum(one.omissions for one in trials))


def show_many(seeds: range, workers: int, listed: tuple[str, ...]) -> int:
    trials = []
    with ProcessPoolExecutor(workers) as pool:
        for seed, result in zip(seeds, pool.map(trial, seeds), strict=True):
            trials.append(result)
            if result.outcome in listed:
                note = result.notes[0].splitlines()[0] if result.notes else ""
                print(f"{result.outcome} seed {seed}, {result.way}: {note}", flush=True)
    show_counts(trials)
    return int(any(one.outcome in WRONG for one in trials))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--seed", type=int, help="print one draw, and what happened")
    parser.add_argument("--failures", action="store_true", help="list failures and refusals too")
    options = parser.parse_args()
    if options.seed is not None:
        return show_one(options.seed)
    listed = OUTCOMES[2:] if options.failures else WRONG
    return show_many(range(options.first, options.first + options.draws), options.workers, listed)


if __name__ == "__main__":
    sys.exit(main())
