"""What liblsl's outlets and inlets share."""

import contextlib
import os
from pathlib import Path
from types import ModuleType

from streamsleep.errors import StreamsleepError

# liblsl drops the oldest samples from a full queue, so the queue must outlast any stall, even of a replay at top speed.
QUEUE_SAMPLES = 1_000_000

_CONFIGURATION_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")
_QUIET = "[log]\nlevel = -2\n"
_THIS_MACHINE = "[ports]\nIPv6 = disable\n[multicast]\nResolveScope = machine\nListenAddress = 127.0.0.1\n"


def load_pylsl(*, lan: bool) -> ModuleType:
    """pylsl, announcing and searching on this machine only unless `lan`. A configuration of the user's own wins.

    liblsl reads its configuration once, so the first call in a process decides.
    """
    try:
        import pylsl
    except (ImportError, RuntimeError, OSError) as error:
        raise StreamsleepError(
            "liblsl does not load here. Install it and name the library file in PYLSL_LIB, or use MQTT."
        ) from error
    if not os.environ.get("LSLAPICFG") and not any(Path(name).expanduser().exists() for name in _CONFIGURATION_FILES):
        with contextlib.suppress(NotImplementedError):  # An older liblsl from the system.
            pylsl.set_config_content(_QUIET if lan else _QUIET + _THIS_MACHINE)
    return pylsl
