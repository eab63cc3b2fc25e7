"""Live sleep staging from one channel of wearable EEG.

The names in `__all__` are the public Python interface; the subpackages are internal.
"""

from typing import TYPE_CHECKING, Any

from streamsleep.errors import StreamsleepError
from streamsleep.stages import Label, Stage

if TYPE_CHECKING:
    from streamsleep.scoring.scorer import Scorer

__version__ = "0.1.0"
__all__ = ["Label", "Scorer", "Stage", "StreamsleepError", "__version__"]


def __getattr__(name: str) -> Any:
    # Numba and ONNX Runtime take most of a second to load, which `--help` must not pay.
    if name == "Scorer":
        from streamsleep.scoring.scorer import Scorer

        return Scorer
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
