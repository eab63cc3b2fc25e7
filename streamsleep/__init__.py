"""Live sleep staging from one channel of wearable EEG.

The names in `__all__` are the public Python interface; the subpackages are internal.
"""

import importlib
from typing import Any

from streamsleep.errors import StreamsleepError
from streamsleep.stages import Label, Stage

__version__ = "0.1.0"
__all__ = ["Label", "Night", "Scorer", "Stage", "StreamsleepError", "__version__", "load_night", "score"]

# Numba and ONNX Runtime take most of a second to load, which `--help` must not pay. Editors read __init__.pyi.
_LOADED_ON_USE = {
    "Night": "offline.night",
    "Scorer": "scoring.scorer",
    "load_night": "offline.stored",
    "score": "offline.python",
}


def __getattr__(name: str) -> Any:
    if name in _LOADED_ON_USE:
        return getattr(importlib.import_module(f"{__name__}.{_LOADED_ON_USE[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})  # So that a notebook completes the names that are not loaded yet.
