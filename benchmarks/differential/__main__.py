"""``python -m benchmarks.differential [COUNT [FIRST_SEED]]`` exits 1 on any mismatch."""

import sys
import time

from benchmarks.differential.checks import mismatches
from benchmarks.differential.networks import random_network
from nines import open_workers


def main() -> None:
    count, first = (*map(int, sys.argv[1:]), *(20_000, 0)[len(sys.argv) - 1 :])
    networks = [random_network(seed) for seed in range(first, first + count)]
    started, wrong = time.monotonic(), 0
    with open_workers() as workers:
        for done, faults in enumerate(workers.map(check, None, networks), start=1):
            wrong += bool(faults)
            for fault in faults:
                print(fault, flush=True)
            if done % 1000 == 0 or done == count:
                seconds = time.monotonic() - started
                print(f"{done:,} networks, {wrong} with a mismatch, {seconds:.0f} s", flush=True)
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
