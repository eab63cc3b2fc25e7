"""The public Night: a scored night, in the forms that a notebook wants."""

import importlib
from collections import Counter
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal

from streamsleep.errors import StreamsleepError
from streamsleep.offline.scored_night import ScoredNight
from streamsleep.stages import EPOCH_S, Stage

if TYPE_CHECKING:
    import mne
    import pandas
    import yasa
    from matplotlib.figure import Figure


class Night(ScoredNight):
    """What `streamsleep.score` and `streamsleep.load_night` return."""

    def __repr__(self) -> str:
        summary, review = self.summary, self.describe_review()
        facts = [f"{len(self.labels)} epochs", f"{summary.total_sleep_min:g} of {summary.time_in_bed_min:g} min asleep"]
        unscored = Counter(label.quality for label in self.labels if self.review.stage_of(label) is Stage.UNS)
        facts += [f"{unscored.total()} UNS (mostly {quality})" for quality, _ in unscored.most_common(1)]
        return f"<Night {self.name!r}: {', '.join(facts)}{review and f'; with {review}'}>"

    @property
    def cues(self) -> list[dict[str, Any]]:
        """The rows of `streamsleep nights export --format cues`."""
        from streamsleep.offline.cues import cue_rows

        return cue_rows(self)

    def to_dataframe(self, table: Literal["epochs", "cues"] = "epochs") -> "pandas.DataFrame":
        """A row for each epoch, with the columns of `streamsleep score` and `time`; or a row for each cue."""
        from streamsleep.formats.exports.table import label_rows
        from streamsleep.offline.cues import COLUMNS

        pandas = _library("pandas", "to_dataframe")
        if table == "cues":
            return pandas.DataFrame(self.cues, columns=COLUMNS)
        if table != "epochs":
            raise StreamsleepError(f'a night has no table "{table}". Ask for "epochs" or "cues".')
        frame = pandas.DataFrame(label_rows(self.labels, self.provisional, self.review))
        if self.start is not None:
            frame["time"] = pandas.Timestamp(self.start) + pandas.to_timedelta(frame["onset_s"], unit="s")
        return frame

    def to_annotations(self) -> "mne.Annotations":
        """The epochs by their stages, the cues and the markers, from the first sample: for `raw.set_annotations`."""
        from streamsleep.formats.exports.events import moments_of

        mne = _library("mne", "to_annotations")
        notes: list[tuple[float, float, str, dict[str, Any]]] = [
            (
                x.onset_s,
                EPOCH_S,
                stage.value,
                {"corrected_from": x.stage.value} if x.epoch in self.review.corrections else {},
            )
            for x, stage in zip(self.labels, self.stages, strict=True)
        ]
        notes += [(at_s, 0, text, dict(more)) for at_s, text, _, more in moments_of(self.triggers, self.markers)]
        onsets_s, durations_s, texts, extras = zip(
            *sorted(notes, key=lambda note: note[:2]), strict=True
        )  # As MNE does.
        annotations = mne.Annotations(onsets_s, durations_s, texts)
        for theirs, ours in zip(getattr(annotations, "extras", ()), extras, strict=False):  # From MNE 1.10 on.
            theirs.update(ours)
        return annotations

    def to_yasa(self) -> "yasa.Hypnogram":
        """All epochs, so that it lines up with the samples. Its `scorer` says whether a person has corrected it."""
        yasa, pandas = _library("yasa", "to_yasa"), _library("pandas", "to_yasa")
        # In local time without a zone, as MNE reads the start of an EDF file.
        start = None if self.start is None else pandas.Timestamp(self.start.replace(tzinfo=None))
        scorer = "streamsleep, corrected" if self.corrections else "streamsleep"
        return yasa.Hypnogram([stage.value for stage in self.stages], freq=f"{EPOCH_S}s", start=start, scorer=scorer)

    def plot(self) -> "Figure":
        """The hypnogram, the probabilities, the spectrogram and the signal quality, as a figure of pyplot's."""
        from matplotlib import pyplot

        from streamsleep.offline.report.figure import draw_night
        from streamsleep.offline.report.spectra import measure_spectra

        return draw_night(pyplot.figure(), self, measure_spectra(self))

    def export(self, path: Path | str, format: str | None = None, *, overwrite: bool = False) -> None:
        """Write it as `streamsleep nights export` does. `format` is edf, bdf, csv, bids, yasa or cues."""
        from streamsleep.offline.exports import Export, format_of

        Export(Path(path), format or format_of(Path(path)), overwrite=overwrite, inputs=self.origin.files).write(self)


def _library(name: str, method: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise StreamsleepError(f"Night.{method} needs {name} ({error}). Run `pip install {name}`.") from error
