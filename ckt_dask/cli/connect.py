"""Choose where the command's work runs: on threads, local processes or a running cluster.

Dask is imported inside the functions, so that the command starts without it.
"""

import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

from ckt_dask.errors import InputError, SetupError

if TYPE_CHECKING:
    from distributed import Client, Security

_LOOPBACK = "127.0.0.1"
_SCHEDULER_PORT = 8786
_QUEUE_SECONDS = 900
_WAIT_SETTING = "distributed.comm.timeouts.connect"
_DASK_WAIT, _PROMPT_WAIT = "30s", "10s"
_TLS_SETTINGS = (
    "distributed.comm.tls.ca-file, .client.cert and .client.key in Dask's configuration "
    "(see docs/clusters.md)"
)


def connect(workers: int | None, scheduler: str | None) -> AbstractContextManager[object]:
    """Run the block on ``workers`` local processes, on a running cluster, or on Dask's threads.

    Raises InputError for wrong arguments or TLS settings, and ConnectionError for a cluster
    that cannot be reached or has no workers.
    """
    if workers is not None and scheduler is not None:
        raise InputError(
            "--workers starts a cluster on this machine and --scheduler joins one that is "
            "running. Give only one of them."
        )
    if workers is not None:
        return local_client(workers)
    return _on_threads() if scheduler is None else _remote_client(scheduler)


def _on_threads() -> AbstractContextManager[object]:
    """Name Dask's threads outright, or it imports all of distributed to look for a client."""
    import dask.threaded

    if "distributed" in sys.modules or dask.config.get("scheduler", None):
        return nullcontext()
    return dask.config.set(scheduler=dask.threaded.get)


@contextmanager
def local_client(workers: int, **options: object) -> Iterator["Client"]:
    """Start worker processes that listen on loopback only; ``options`` go to LocalCluster."""
    if workers < 1:
        raise InputError(f"--workers is {workers}. Give 1 or more, or leave it out to use threads.")
    from distributed import Client, LocalCluster

    settings = {
        "host": _LOOPBACK,
        # The scheduler serves HTTP even without a dashboard, by default on every interface.
        "dashboard_address": f"{_LOOPBACK}:0",
        "scheduler_kwargs": {"dashboard": False},
        "security": _local_security(),
        "silence_logs": logging.CRITICAL,
    }
    stack = ExitStack()
    try:
        with _interrupts_held():
            try:
                cluster = LocalCluster(n_workers=workers, processes=True, **(settings | options))
            except RuntimeError as error:
                raise SetupError(
                    f"The local workers did not start ({error}). Check that this machine has "
                    "the memory and the free ports for them, or start fewer."
                ) from error
            stack.enter_context(cluster)
            client = stack.enter_context(Client(cluster))
        yield client
    finally:
        with _interrupts_held():
            stack.close()


def _local_security() -> "Security":
    """Use the configured TLS only if it can serve: a client's certificate alone cannot."""
    from distributed import Security

    security = Security()
    if security.require_encryption and security.tls_scheduler_cert and security.tls_worker_cert:
        return security
    return Security(require_encryption=False, tls_ca_file=None)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Put off Ctrl-C until the block ends, and hide it from the processes started inside.

    A terminal sends Ctrl-C to the workers as well. They inherit the blocked signal, so they
    print no tracebacks and wait to be closed in order.
    """
    if threading.current_thread() is not threading.main_thread() or not hasattr(
        signal, "pthread_sigmask"
    ):
        yield
        return
    from multiprocessing import resource_tracker

    # Starting the tracker unblocks the signal, so it has to be running beforehand.
    resource_tracker.ensure_running()
    held = []
    handler = signal.signal(signal.SIGINT, lambda number, frame: held.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
        if held:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def _remote_client(scheduler: str) -> Iterator["Client"]:
    from distributed import Client

    connection = _connection_arguments()
    address = _full_address(scheduler, has_tls=connection["ssl_context"] is not None)
    _check_protocol(address, connection)
    seconds = _seconds_to_wait()
    _greet(address, connection, seconds)
    with Client(address) as client:
        _wait_for_a_worker(client, address)
        yield client


def _wait_for_a_worker(client: "Client", address: str) -> None:
    """An adaptive cluster starts workers only once it has a task, and they may have to queue."""
    import dask

    if client.nthreads():
        return
    usual = dask.config.get(_WAIT_SETTING) == _DASK_WAIT
    seconds = _QUEUE_SECONDS if usual else _seconds_to_wait()
    if usual:
        warnings.warn(
            f"The scheduler at {address} has no workers yet. Waiting up to {seconds / 60:g} "
            "minutes for one. Unless the cluster is adaptive, start some with "
            f"'dask worker {address}'.",
            stacklevel=2,
        )
    demand = client.submit(int, pure=False)
    try:
        client.wait_for_workers(1, timeout=seconds)
    except TimeoutError:
        raise ConnectionError(
            f"The scheduler at {address} has no workers after {seconds:g} s. Start some with "
            f"'dask worker {address}', or set a longer {_WAIT_SETTING} if they are on their way."
        ) from None
    finally:
        demand.release()


def _connection_arguments() -> dict[str, Any]:
    from distributed import Security

    security = Security()
    try:
        return security.get_connection_args("client")
    except OSError as error:
        files = (security.tls_ca_file, security.tls_client_cert, security.tls_client_key)
        # A setting may hold the key itself in place of a path.
        paths = ", ".join(file for file in files if file and "\n" not in file)
        raise InputError(
            f"The TLS files cannot be loaded ({paths}): {error.strerror}. Check {_TLS_SETTINGS}."
        ) from error


def _full_address(scheduler: str, has_tls: bool) -> str:
    from distributed.comm import get_address_host_port, parse_address, parse_host_port
    from distributed.comm.addressing import unparse_host_port

    try:
        default = "tls" if has_tls else "tcp"
        protocol, place = parse_address(
            scheduler if "://" in scheduler else f"{default}://{scheduler}"
        )
        host, port = parse_host_port(place.rstrip("/"), _SCHEDULER_PORT)
        address = f"{protocol}://{unparse_host_port(host, port)}"
        get_address_host_port(address)
        if host and 0 < port < 2**16:
            return address
    except (ValueError, ImportError):
        pass
    raise InputError(
        f"{scheduler!r} is not a scheduler's address. Give the one that the scheduler prints "
        "when it starts, such as tls://host:8786 or tcp://127.0.0.1:8786."
    )


def _check_protocol(address: str, connection: dict[str, Any]) -> None:
    if address.startswith("tls://") and connection["ssl_context"] is None:
        raise InputError(
            f"{address} uses TLS, but no client certificate is configured. Set {_TLS_SETTINGS}."
        )
    if address.startswith("tcp://") and connection["require_encryption"]:
        raise InputError(
            f"{address} is not encrypted, but Dask's configuration requires TLS. Use a tls:// "
            "address, or turn off distributed.comm.require-encryption."
        )


def _seconds_to_wait() -> float:
    """Return the user's own timeout, or one short enough for a mistyped address at a prompt."""
    import dask

    wait = dask.config.get(_WAIT_SETTING)
    return dask.utils.parse_timedelta(_PROMPT_WAIT if wait == _DASK_WAIT else wait)


def _greet(address: str, connection: dict[str, Any], seconds: float) -> None:
    """Check that a scheduler answers: a Client would wait for ever on a silent peer."""
    import asyncio

    from distributed import rpc

    async def identify() -> str:
        # The margin lets Dask's own timeout, which carries the cause, come first.
        async with asyncio.timeout(1.2 * seconds):
            async with rpc(address, timeout=seconds, connection_args=connection) as peer:
                return (await peer.identity())["type"]

    try:
        kind = asyncio.run(identify())
    except Exception as error:
        # Another protocol's bytes can fail in any way, even as a MemoryError.
        raise ConnectionError(_explain(error, address, seconds)) from error
    if kind != "Scheduler":
        raise ConnectionError(
            f"{address} is a Dask {kind.lower()}, not a scheduler. Give the scheduler's address."
        )


def _explain(error: BaseException, address: str, seconds: float) -> str:
    import ssl

    causes = [error]
    while cause := causes[-1].__cause__ or causes[-1].__context__:
        causes.append(cause)
    causes += [real for cause in causes if (real := getattr(cause, "real_error", None))]
    words = " ".join(map(str, causes))
    place = address.partition("://")[2]
    if "WRONG_VERSION_NUMBER" in words or "RECORD_LAYER_FAILURE" in words:
        return (
            f"{place} answers, but not with TLS. Start the scheduler with TLS, or use "
            f"tcp://{place} if it is meant to run without."
        )
    for cause in causes:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return (
                f"The TLS certificate of {address} is not trusted: {cause.verify_message}. "
                f"Use current certificates from the cluster's own authority: {_TLS_SETTINGS}."
            )
    if isinstance(error, TimeoutError) or "Timed out" in words:
        return (
            f"No scheduler answers at {address} after {seconds:g} s. Check that it is running, "
            f"its host and port, and any firewall; raise {_WAIT_SETTING} to wait longer."
        )
    if address.startswith("tls://"):
        return (
            f"{address} refused this client's TLS certificate. Use a current one, signed by the "
            f"cluster's own authority: {_TLS_SETTINGS}."
        )
    return (
        f"{place} answers, but not as a scheduler without TLS. Check the port (8786 by default, "
        f"not the dashboard's). If the cluster uses TLS, use tls://{place} and set {_TLS_SETTINGS}."
    )
