"""Causal running statistics that take the amplifier out of a front end's features."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.features.contrasts import ContrastNormaliser
from streamsleep.features.robust_contrasts import RobustContrastNormaliser

MAX_CHANNELS = 16
_IQR_PER_SIGMA = 1.349
_SMALLEST_SCALE = 1e-9


class Normaliser(Protocol):
    """Settings only: what a stream has seen so far lives in its state array."""

    def initial_state(self) -> NDArray[np.float64]:
        """The state of a stream that has seen nothing."""
        ...

    def apply(self, features: NDArray[Any], state: NDArray[np.float64]) -> NDArray[np.float32]:
        """Normalise consecutive valid epochs [n, ...] and advance `state` in place.

        The result is the same to the bit however the epochs are split between calls.
        """
        ...


@dataclass(frozen=True)
class IdentityNormaliser:
    """Leaves the features as they are."""

    def initial_state(self) -> NDArray[np.float64]:
        return np.zeros(0)

    def apply(self, features: NDArray[Any], state: NDArray[np.float64]) -> NDArray[np.float32]:
        return np.array(features, dtype=np.float32)


@dataclass(frozen=True)
class WaveformNormaliser:
    """Centres each epoch [C, T] and divides each channel by its typical amplitude so far.

    The amplitude is a running geometric mean of the epochs' interquartile ranges. A movement
    hardly shifts it, and deep sleep stays larger than light sleep.
    """

    memory_epochs: int = 480
    clip_sigmas: float = 20.0

    def initial_state(self) -> NDArray[np.float64]:
        return np.zeros((2, MAX_CHANNELS)).ravel()

    def apply(self, features: NDArray[Any], state: NDArray[np.float64]) -> NDArray[np.float32]:
        channels = features.shape[1]
        if channels > MAX_CHANNELS:
            raise StreamsleepError(f"a model takes at most {MAX_CHANNELS} channels, not {channels}. Choose fewer.")
        seen, log_scale = state.reshape(2, MAX_CHANNELS)[:, :channels]
        normalised = np.empty(features.shape, np.float32)
        for position, epoch in enumerate(features):
            ordered = np.sort(epoch, axis=-1).astype(np.float64)
            low, centre, high = (_quantile(ordered, share) for share in (0.25, 0.5, 0.75))
            sigma = (high - low) / _IQR_PER_SIGMA
            alive = sigma > _SMALLEST_SCALE  # a flat channel says nothing about its gain
            seen += alive
            weight = alive / np.clip(seen, 1, self.memory_epochs)
            log_scale += weight * (np.log(np.maximum(sigma, _SMALLEST_SCALE)) - log_scale)
            scaled = (epoch - centre[:, None]) * np.exp(-log_scale)[:, None]
            normalised[position] = np.clip(scaled, -self.clip_sigmas, self.clip_sigmas)
        return normalised


def _quantile(ordered: NDArray[np.float64], share: float) -> NDArray[np.float64]:
    """Midway between the two nearest ranks, so that inverting a signal only mirrors it."""
    rank = share * (ordered.shape[-1] - 1)
    return (ordered[..., int(np.floor(rank))] + ordered[..., int(np.ceil(rank))]) / 2


_NORMALISERS: dict[str, Callable[..., Normaliser]] = {
    "identity": IdentityNormaliser,
    "waveform": WaveformNormaliser,
    "contrasts": ContrastNormaliser,
    "robust-contrasts": RobustContrastNormaliser,
}


def make_normaliser(spec: Mapping[str, Any]) -> Normaliser:
    """Build the normaliser that a manifest describes as `{"name": ..., **settings}`."""
    settings = dict(spec)
    name = settings.pop("name", None)
    if not isinstance(name, str) or name not in _NORMALISERS:
        raise StreamsleepError(
            f"the model needs the normaliser {name!r}; this version has {', '.join(_NORMALISERS)}. Upgrade streamsleep."
        )
    try:
        return _NORMALISERS[name](**settings)
    except (TypeError, ValueError) as error:
        raise StreamsleepError(
            f"the model's settings for the normaliser {name!r} are not understood ({error}). "
            "Upgrade streamsleep, or export the model again."
        ) from error
