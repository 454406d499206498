"""Check a cluster: fit rows that its workers simulate, and compare with the true curve.

Exits with 0 if the curve is right, 1 if it is wrong, and 2 if the cluster cannot be used.
"""

import argparse
import sys
import time

import numpy as np
from distributed import get_client

from ckt_dask import SplineCKT, datasets
from ckt_dask.cli.connect import connect

_POINTS = np.linspace(0.01, 0.99, 100)
_LEAST_ROWS = 10_000
_MOST_ROWS_PER_CHUNK = 1_000_000


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("--scheduler", metavar="ADDRESS", help="join a running cluster")
    where.add_argument("--workers", type=int, metavar="N", help="start N local processes")
    parser.add_argument("--rows", type=int, default=1_000_000, help="(default: a million)")
    arguments = parser.parse_args()
    if arguments.rows < _LEAST_ROWS:
        parser.error(f"{arguments.rows} rows are too few to judge. Give {_LEAST_ROWS} or more.")
    return arguments


def curve_error(n_rows: int, n_workers: int) -> float:
    """Return the root mean squared error of a fit whose rows are spread over every worker."""
    chunks = int(np.clip(n_rows // (4 * n_workers), 1, _MOST_ROWS_PER_CHUNK))
    model = SplineCKT().fit(*datasets.simulate("reference", n=n_rows, chunks=chunks))
    gaps = model.predict(_POINTS) - datasets.true_tau("reference", _POINTS)
    return float(np.sqrt(np.mean(gaps**2)))


def check_cluster(n_rows: int) -> bool:
    client = get_client()
    threads = client.nthreads()
    print(f"{client.scheduler.address}: {len(threads)} workers, {sum(threads.values())} threads")
    start = time.perf_counter()
    error = curve_error(n_rows, max(len(threads), 1))
    print(f"Fitted {n_rows:,} rows in {time.perf_counter() - start:.1f} s")
    # A sound fit's error is near 1.5 / sqrt(n), and falls a little more slowly than that.
    limit = 4 / np.sqrt(n_rows) + 0.002
    passed = bool(error < limit)
    print(f"{'PASSED' if passed else 'FAILED'}: error in tau {error:.6f}, limit {limit:.6f}")
    return passed


def main() -> int:
    arguments = parse_arguments()
    try:
        with connect(arguments.workers, arguments.scheduler):
            return 0 if check_cluster(arguments.rows) else 1
    except (ValueError, ConnectionError, RuntimeError) as error:
        print(f"FAILED: {error}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    sys.exit(main())
