"""What a user asks to be trained, as plain values that go into checkpoints and bundles."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from streamsleep.errors import StreamsleepError
from streamsleep.train.data.splits import VALIDATION_SHARE

DEFAULT_ARCH = "bands"


@dataclass(frozen=True)
class Design:
    """The network's shape and loss. None, False and () leave a choice to the architecture."""

    arch: str = DEFAULT_ARCH
    front_end: str = "bands"
    feature_shape: tuple[int, ...] = ()  # of one epoch, as the embedder takes it
    encoder: str | None = None
    loss: str | None = None
    hass: bool = False
    bidirectional: bool = False
    input_epochs: int | None = None
    without: tuple[str, ...] = ()
    attention: str | None = None
    order: int | None = None
    teachers: int = 0
    edition: int = 3  # of the architectures, so that weights trained under an earlier one still load

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """Rebuild a design from the JSON of a bundle or a checkpoint."""
        if unknown := set(stored) - {field.name for field in fields(cls)}:
            raise StreamsleepError(
                f"the model uses {', '.join(sorted(unknown))}, which this version does not know. Upgrade streamsleep."
            )
        values: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value for name, value in stored.items()
        }
        return cls(**{"edition": 1, **values})


@dataclass(frozen=True)
class Settings:
    """How to train. None leaves a choice to the architecture's recipe."""

    seed: int = 0
    passes: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    patience: int | None = None
    validation_share: float = VALIDATION_SHARE
    accelerator: str = "auto"
