"""What the architectures on waveforms share: front ends, normaliser and the HASS plug-in."""

from collections.abc import Mapping
from typing import Any, ClassVar

from streamsleep.train.architecture import Architecture
from streamsleep.train.models.hass import HybridAttention
from streamsleep.train.network import Embedder


class WaveformArchitecture(Architecture):
    """Takes `[channels, 3000]` at the published sizes, or `[channels, 600]` at scaled ones."""

    front_ends = ("raw", "thinned")
    switches: ClassVar[tuple[str, ...]] = ("hass",)

    def convolutions(self, channels: int, samples: int) -> Embedder:
        """The architecture's own embedder."""
        raise NotImplementedError

    def embedder(self) -> Embedder:
        channels, samples = self.design.feature_shape
        embedder = self.convolutions(channels, samples)
        return HybridAttention(channels, samples, embedder) if self.design.hass else embedder

    def normaliser(self) -> Mapping[str, Any]:
        return {"name": "waveform"}
