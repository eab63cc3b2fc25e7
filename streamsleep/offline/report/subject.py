"""Gathers what a report shows, from a stored night or a recording."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np

from streamsleep.dsp.epocher import Epoch, Epocher
from streamsleep.dsp.quality import OK
from streamsleep.dsp.resampler import OUTPUT_RATE_HZ
from streamsleep.offline.stored import newest_labels, require_labels, trigger_onsets
from streamsleep.stages import EPOCH_S, Label
from streamsleep.store.archive import Archive
from streamsleep.store.reading import StoredNight, read_samples
from streamsleep.stream.chunk import Chunk

if TYPE_CHECKING:
    from streamsleep.scoring.model import Model
    from streamsleep.sources.recording import RecordingSource

_WINDOW = np.hanning(4 * OUTPUT_RATE_HZ + 1)[:-1]
FREQUENCIES_HZ = np.fft.rfftfreq(len(_WINDOW), 1 / OUTPUT_RATE_HZ)


@dataclass(frozen=True, kw_only=True)
class Subject:
    """`labels` are all of them, in order. `spectra` [epochs, frequencies] are µV²/Hz, and NaN where UNS."""

    name: str
    start: datetime | None
    channels: Sequence[str]
    rate_hz: float
    model: str
    labels: list[Label]
    spectra: np.ndarray
    unusable_s: np.ndarray
    triggers: Sequence[tuple[float, str]] = ()

    @property
    def epochs(self) -> list[Label]:
        return newest_labels(self.labels)


class _Spectra:
    def __init__(self, epocher: Epocher) -> None:
        self._epocher = epocher
        self._measured: list[tuple[int, np.ndarray | float, float]] = []

    def passing(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in chunks:
            self._measure(self._epocher.push(chunk))
            yield chunk
        self._measure(self._epocher.finish())

    def arrays(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        spectra, unusable_s = np.full((count, len(FREQUENCIES_HZ)), np.nan), np.full(count, float(EPOCH_S))
        for index, spectrum, gap_s in self._measured[:count]:
            spectra[index], unusable_s[index] = spectrum, gap_s
        return spectra, unusable_s

    def _measure(self, epochs: list[Epoch]) -> None:
        for epoch in epochs:
            self._measured.append(
                (epoch.index, welch(epoch.samples[0]) if epoch.quality == OK else np.nan, epoch.gap_s)
            )


def welch(samples_uv: np.ndarray) -> np.ndarray:
    """Power density of 100 Hz samples, from half-overlapping Hann windows."""
    pieces = np.lib.stride_tricks.sliding_window_view(samples_uv, len(_WINDOW))[:: len(_WINDOW) // 2]
    power = np.abs(np.fft.rfft(pieces * _WINDOW)) ** 2
    return 2 * power.mean(axis=0) / (OUTPUT_RATE_HZ * (_WINDOW @ _WINDOW))


def of_stored_night(archive: Archive, stored: StoredNight) -> Subject:
    night, labels = stored.night, require_labels(archive.labels_in_bed(stored), stored)
    measuring = _Spectra(Epocher(night.rate_hz, channels=len(night.channels)))
    for _ in measuring.passing(read_samples(archive.connection, stored)):
        pass
    spectra, unusable_s = measuring.arrays(labels[-1].epoch + 1)
    return Subject(
        name=night.device,
        start=datetime.fromtimestamp(night.start).astimezone(),
        channels=night.channels,
        rate_hz=night.rate_hz,
        model=night.model,
        labels=labels,
        spectra=spectra,
        unusable_s=unusable_s,
        triggers=trigger_onsets(archive, stored),
    )


def of_recording(
    source: "RecordingSource", model: "Model", *, thinned: bool, on_progress: Callable[[float], None]
) -> Subject:
    from streamsleep.offline.recording import score_chunks

    measuring = _Spectra(model.epocher(source.rate_hz, thinned=thinned))
    chunks = measuring.passing(source.chunks())
    labels = score_chunks(model, chunks, source.rate_hz, thinned=thinned, on_progress=on_progress)
    spectra, unusable_s = measuring.arrays(len(newest_labels(labels)))
    return Subject(
        name=source.path.name,
        start=source.start,
        channels=source.channel_names,
        rate_hz=source.rate_hz,
        model=model.name,
        labels=labels,
        spectra=spectra,
        unusable_s=unusable_s,
    )
