"""`streamsleep.score`"""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from streamsleep.dsp.epocher import check_rate
from streamsleep.errors import StreamsleepError
from streamsleep.offline.arrays import ArraySource
from streamsleep.offline.batch.finding import is_cohort
from streamsleep.offline.night import Night
from streamsleep.offline.origins import InMemory
from streamsleep.offline.recording import score_recording, score_source
from streamsleep.scoring.model import shared_model

Channels = str | int | Sequence[str | int] | None


def score(
    recording: Any,
    rate: float | None = None,
    *,
    channel: Channels = None,
    fallback: Channels = None,
    names: Sequence[str] = (),
    unit: str | None = None,
    model: str | Path | None = None,
    accelerator: str = "auto",
    thinned: bool = False,
) -> Night:
    """Score a file, an MNE Raw, or an array [n] or [channels, n] at `rate` Hz, as a live run would have.

    `channel` is a name, an index or a pair such as "AF7-TP9"; without it the best EEG that has contact is scored.
    `fallback` names what may take its place, and `names` are those of an array's channels. `unit` is V, mV or uV; by
    default it is the file's, or is told from the amplitude. `model` is a bundle's path.
    """
    choice, loaded = (_listed(channel), _listed(fallback)), shared_model(model, accelerator)
    if isinstance(recording, str | os.PathLike):
        # Absolute, since the samples are read again later, when a notebook may be in another folder.
        if (path := Path(recording).expanduser().absolute()).is_dir() and is_cohort(path):
            raise StreamsleepError(f"{path} is a folder. Call streamsleep.score for each recording in it.")
        return score_recording(
            path, loaded, channels=choice[0], fallbacks=choice[1], unit=unit, rate_hz=rate, thinned=thinned
        )
    if hasattr(recording, "n_times") and hasattr(recording, "get_data"):
        if rate is not None and not math.isclose(rate, recording.info["sfreq"], rel_tol=1e-3):
            raise StreamsleepError(f"the Raw is at {recording.info['sfreq']:g} Hz, and not {rate:g}. Leave rate= out.")
        source = ArraySource.of_raw(recording, choice, unit)
        name = next(filter(None, recording.filenames), "Raw")
    elif hasattr(recording, "get_data"):
        raise StreamsleepError(
            f"{type(recording).__name__} is no continuous recording. Give the Raw that it came from."
        )
    elif rate is None:
        raise StreamsleepError("an array does not say its sampling rate. Give it in Hz, such as rate=256.")
    else:
        check_rate(rate, thinned=thinned)
        source, name = ArraySource.of_array(recording, float(rate), list(names), choice, unit), "array"
    return score_source(InMemory(source), Path(name), loaded, thinned=thinned)


def _listed(channels: Channels) -> list[str]:
    if channels is None:
        return []
    return [str(channel) for channel in channels] if isinstance(channels, list | tuple) else [str(channels)]
