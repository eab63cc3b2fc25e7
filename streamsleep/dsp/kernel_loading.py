"""Loads Numba's cached kernels with little memory, and says so when they have to be compiled first."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba.core import caching, event
from numba.core.runtime import rtsys

log = logging.getLogger(__name__)

# The lean way uses Numba's internals, so it is taken only with the releases that it was tried on.
_TRIED = ((0, 61), (0, 68))


@contextmanager
def loading_kernels() -> Iterator[None]:
    """For a command's start. It changes Numba for the whole process while it lasts, so it is not for a library call."""
    usual = caching.Cache.load_overload
    if _TRIED[0] <= numba.version_info.short <= _TRIED[1]:
        caching.Cache.load_overload = _load_without_the_compiler  # type: ignore[method-assign]
    try:
        with event.install_listener("numba:compile", _Notice()):
            yield
    finally:
        caching.Cache.load_overload = usual  # type: ignore[method-assign]


def _load_without_the_compiler(cache: Any, signature: Any, context: Any) -> Any:
    """Numba would first import all that it can compile, and SciPy, which takes 50 MB and 0.4 s."""
    rtsys.initialize(context)
    with cache._guard_against_spurious_io_errors():
        return cache._load_overload(signature, context)


class _Notice(event.Listener):
    said = False

    def on_start(self, _: event.Event) -> None:
        if not self.said:
            self.said = True
            log.info("the first launch is compiling the signal filters, which takes some seconds; later ones are quick")

    def on_end(self, _: event.Event) -> None: ...
