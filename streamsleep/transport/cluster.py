"""A Dask cluster to work on: the user's, or one started on this machine."""

import importlib.metadata
import importlib.util
import logging
import os
import pickle
import signal
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from streamsleep import __version__
from streamsleep.errors import StreamsleepError, install_advice

if TYPE_CHECKING:
    from distributed import Client, Worker

log = logging.getLogger(__name__)

Job = TypeVar("Job")
Shared = TypeVar("Shared")
Result = TypeVar("Result")

CONNECT_S = 10
_LAST_ORDER_S = 2.0


def has_dask() -> bool:
    return importlib.util.find_spec("distributed") is not None


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def dask_setup(worker: "Worker") -> None:
    """Dask calls this in each local worker. A signal to our process group must leave them time to end the nights."""
    for name in ("SIGINT", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    retire = partial(worker.loop.call_later, _LAST_ORDER_S, worker.close, nanny=False)
    signal.signal(signal.SIGTERM, lambda *_: worker.loop.add_callback(retire))


@contextmanager
def scheduler_address(scheduler: str | None, workers: int | None = None) -> Iterator[str]:
    """`scheduler` if given, else that of a cluster on loopback with `workers` processes (default: one per core)."""
    if not has_dask():
        raise StreamsleepError(f"several workers need Dask. {install_advice('fleet')}")
    import dask
    from distributed import LocalCluster, Security
    from distributed.comm import get_address_host_port

    # We report a worker's death once, in our own words.
    for name in ("distributed", "distributed.client", "tornado.application"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    if scheduler is not None:
        with reaching(scheduler):  # A Client that fails on its address takes 20 s to go away.
            get_address_host_port(scheduler, strict=False)
            if scheduler.startswith(("tls:", "wss:")) and not Security().get_connection_args("client")["ssl_context"]:
                raise ValueError("Dask's configuration names no certificate")
        yield scheduler
        return
    with (
        tempfile.TemporaryDirectory(prefix="streamsleep-", ignore_cleanup_errors=True) as scratch,
        dask.config.set({"temporary-directory": scratch, "distributed.worker.profile.enabled": False}),
        LocalCluster(
            n_workers=workers or usable_cores(),
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            preload=[__name__],
        ) as cluster,
    ):
        yield cluster.scheduler_address


@contextmanager
def reaching(address: str) -> Iterator[None]:
    """Puts a failure to reach the scheduler into our words."""
    try:
        yield
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cause = "no answer" if isinstance(error, OSError) else " ".join(str(error).split())[:200]
        raise StreamsleepError(
            f"cannot reach the Dask scheduler {address} ({cause}). Give --scheduler as tcp://host:port, "
            "or leave it out to work on this machine."
        ) from error


def spread(
    work: Callable[[Job, Shared], Result],
    jobs: Sequence[Job],
    scheduler: str | None,
    workers: int | None,
    shared: Shared,
) -> Iterator[tuple[Job, Result | Exception]]:
    """Each job with its result or its error, as they finish. The jobs of a worker that dies go to the others.

    `shared` is sent to each worker once.
    """
    with scheduler_address(scheduler, workers) as address:
        from distributed import Client, KilledWorker, as_completed

        with reaching(address):
            client = Client(address, timeout=CONNECT_S, set_as_default=False)
        with client:
            _await_fit_workers(client)
            # As the result of a task, the scheduler can make it again if all the workers that have it die.
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # That it is large.
                common = client.submit(pickle.loads, pickle.dumps(shared), pure=False)
            futures = client.map(work, jobs, [common] * len(jobs), pure=False)
            job_of = {future.key: job for future, job in zip(futures, jobs, strict=True)}
            for future in as_completed(futures, loop=client.loop):
                if future.cancelled():
                    raise StreamsleepError(f"the Dask scheduler {address} went away. Start it, and run this again.")
                try:
                    outcome = future.result()
                except KilledWorker:
                    outcome = StreamsleepError("every worker that tried it died. Give the workers more memory.")
                except Exception as error:
                    outcome = error
                future.release()
                yield job_of[future.key], outcome


def _await_fit_workers(client: "Client") -> None:
    if not client.nthreads():
        log.info("waiting for a Dask worker to join")
        client.wait_for_workers(1)
    for worker, version in client.run(importlib.metadata.version, "streamsleep", on_error="return").items():
        if version != __version__ and not isinstance(version, OSError):
            found = f"streamsleep {version}" if isinstance(version, str) else "no streamsleep"
            raise StreamsleepError(f"the Dask worker {worker} has {found}. Install {__version__} on every worker.")
