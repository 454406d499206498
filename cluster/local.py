"""Keep a cluster running on this machine, on loopback only, until Ctrl-C."""

import argparse
import signal
import time
from contextlib import suppress

from ckt_dask.cli.connect import local_client


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2, help="processes (default: 2)")
    parser.add_argument("--threads", type=int, help="per worker (default: share the cores)")
    parser.add_argument("--memory", help="per worker, such as 2GB (default: share the memory)")
    parser.add_argument("--port", type=int, default=8786, help="the scheduler's (default: 8786)")
    parser.add_argument("--dashboard", action="store_true", help="serve it; needs bokeh")
    arguments = parser.parse_args()
    if arguments.workers < 1:
        parser.error(f"--workers is {arguments.workers}. Give 1 or more.")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    options = {
        "threads_per_worker": arguments.threads,
        "scheduler_port": arguments.port,
        "scheduler_kwargs": {"dashboard": arguments.dashboard},
    }
    if arguments.memory:
        options["memory_limit"] = arguments.memory
    # Close the workers in order on either signal. A background job inherits an ignored SIGINT.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    with suppress(KeyboardInterrupt), local_client(arguments.workers, **options) as client:
        if arguments.dashboard:
            print(f"Dashboard: {client.dashboard_link}")
        print(f"Ready. Use --scheduler {client.scheduler.address}", flush=True)
        while True:
            time.sleep(1)


if __name__ == "__main__":
    try:
        main()
    except RuntimeError as error:
        raise SystemExit(f"{error}\nIf the port is taken, choose another with --port.") from None
