"""How the inner loops are compiled."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(*, nogil: bool = True, **options: Any) -> Callable[[Function], Function]:
    """`numba.njit`, cached and free of the GIL. Callers allocate the arrays, which keeps a kernel quick to compile."""
    return cast(Callable[[Function], Function], numba.njit(cache=True, nogil=nogil, **options))


class _CompileNotice(event.Listener):
    """Explains the wait, once, when a kernel of ours is not in Numba's cache."""

    said = False

    def on_start(self, start: event.Event) -> None:
        if not self.said and str(start.data["dispatcher"].__module__).startswith("streamsleep."):
            self.said = True
            log.info("the first launch is compiling the signal filters, which takes some seconds; later ones are quick")

    def on_end(self, _: event.Event) -> None: ...


event.register("numba:compile", _CompileNotice())
