"""What liblsl's outlets and inlets share."""

import os
import platform
import tempfile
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
    except (ImportError, RuntimeError, OSError, AttributeError) as error:
        raise StreamsleepError(_why_missing(error)) from error
    if not os.environ.get("LSLAPICFG") and not any(Path(name).expanduser().exists() for name in _CONFIGURATION_FILES):
        _configure(pylsl, _QUIET if lan else _QUIET + _THIS_MACHINE)
    return pylsl


def _why_missing(error: Exception) -> str:
    if isinstance(error, ImportError):
        return "pylsl is not installed. Install streamsleep again, or use MQTT."
    if (named := os.environ.get("PYLSL_LIB")) and not Path(named).is_file():
        cause = f'PYLSL_LIB names "{named}", which is not a file'
    elif named:
        cause = f'"{named}" is not a liblsl for this machine'
    elif platform.system() == "Windows":
        return "liblsl does not load. Install Microsoft's Visual C++ Redistributable, or use MQTT."
    else:
        cause = f"pylsl brings none that works on this {platform.system()} {platform.machine()}"
    return (
        f"LSL needs the library liblsl, and {cause}. Build it with CMake (`sh deploy/liblsl/build.sh FOLDER` in "
        "streamsleep's source does that) and set PYLSL_LIB=FOLDER/liblsl.so. MQTT and files work without it."
    )


def _configure(pylsl: ModuleType, settings: str) -> None:
    try:
        pylsl.set_config_content(settings)
    except NotImplementedError:
        # Before 1.17.7, liblsl takes settings only from a file, which it reads when it is first asked anything.
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "lsl_api.cfg")).write_text(settings)
            os.environ["LSLAPICFG"] = str(path)
            try:
                pylsl.protocol_version()
            finally:
                del os.environ["LSLAPICFG"]
