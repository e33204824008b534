"""``python -m benchmarks.differential [--count N] [--first SEED]`` exits 1 on any mismatch."""

import argparse
import sys
import time

from benchmarks.differential.checks import check_seed
from nines import open_workers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument(
        "--full-every",
        type=int,
        default=1,
        metavar="N",
        help="check allocations, headroom and augment on only one network in N",
    )
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    started, wrong = time.monotonic(), 0
    with open_workers(options.workers) as workers:
        for done, faults in enumerate(workers.map(check_seed, options.full_every, seeds), 1):
            wrong += bool(faults)
            for fault in faults:
                print(fault, flush=True)
            if done % 500 == 0 or done == len(seeds):
                seconds = time.monotonic() - started
                print(f"{done:,} networks, {wrong} with a mismatch, {seconds:.0f} s", flush=True)
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
