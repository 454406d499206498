"""Keep a scheduler running here and workers in SLURM jobs, over TLS, until Ctrl-C.

Run it through with-tls.sh, with a certificate folder that the compute nodes can read.
"""

import argparse
import signal
import time
from contextlib import suppress

from dask_jobqueue import SLURMCluster
from distributed import Security

_LOOPBACK_HTTP = "127.0.0.1:0"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--interface", required=True, help="the network to listen on, such as ib0")
    parser.add_argument("--jobs", type=int, default=2, help="one worker each (default: 2)")
    parser.add_argument("--cores", type=int, default=4, help="per job (default: 4)")
    parser.add_argument("--memory", default="16GB", help="per job (default: 16GB)")
    parser.add_argument("--walltime", default="01:00:00", help="per job (default: 01:00:00)")
    parser.add_argument("--queue", help="the SLURM partition")
    parser.add_argument("--account", help="the account to charge")
    parser.add_argument("--port", type=int, default=8786, help="the scheduler's (default: 8786)")
    parser.add_argument("--dry-run", action="store_true", help="print the job script and stop")
    return parser.parse_args()


def configured_security() -> Security:
    security = Security(require_encryption=True)
    if not (security.tls_ca_file and security.tls_scheduler_cert and security.tls_worker_cert):
        raise SystemExit(
            "No TLS certificates are configured, so anyone on the network could run code as you. "
            "Run: cluster/with-tls.sh CERTIFICATES/worker python cluster/slurm.py ..."
        )
    return security


def make_cluster(arguments: argparse.Namespace) -> SLURMCluster:
    return SLURMCluster(
        queue=arguments.queue,
        account=arguments.account,
        walltime=arguments.walltime,
        cores=arguments.cores,
        memory=arguments.memory,
        # The compiled loops release the GIL, so one process can use all of a job's cores.
        processes=1,
        interface=arguments.interface,
        protocol="tls://",
        security=configured_security(),
        scheduler_options={"port": arguments.port, "dashboard_address": _LOOPBACK_HTTP},
        worker_extra_args=["--no-dashboard", "--dashboard-address", _LOOPBACK_HTTP],
    )


def main() -> None:
    arguments = parse_arguments()
    # Cancel the jobs on either signal, or they would hold their nodes. A launcher started in the
    # background inherits an ignored SIGINT.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    with suppress(KeyboardInterrupt), make_cluster(arguments) as cluster:
        if arguments.dry_run:
            print(cluster.job_script())
            return
        # Unlike scale, this submits a new job when one has ended, as at its wall time.
        cluster.adapt(minimum_jobs=arguments.jobs, maximum_jobs=arguments.jobs)
        print(f"Once the jobs start, use --scheduler {cluster.scheduler_address}", flush=True)
        while True:
            time.sleep(1)


if __name__ == "__main__":
    main()
