"""The public Night: a scored night, in the forms that a notebook wants."""

import importlib
from collections import Counter
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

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

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each epoch, with the columns of `streamsleep score`, and `time` if the start is known."""
        from streamsleep.formats.exports.table import label_rows

        pandas = _library("pandas", "to_dataframe")
        frame = pandas.DataFrame(label_rows(self.labels, self.provisional, self.review))
        if self.start is not None:
            frame["time"] = pandas.Timestamp(self.start) + pandas.to_timedelta(frame["onset_s"], unit="s")
        return frame

    def to_annotations(self) -> "mne.Annotations":
        """One for each epoch, named after its stage, and counted from the first sample: for `raw.set_annotations`."""
        mne = _library("mne", "to_annotations")
        onsets_s = [label.onset_s for label in self.labels]
        annotations = mne.Annotations(onsets_s, EPOCH_S, [stage.value for stage in self.stages])
        if hasattr(annotations, "extras"):  # From MNE 1.10 on.
            for epoch in self.corrections:
                annotations.extras[epoch]["corrected_from"] = self.labels[epoch].stage.value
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
        """Write it as `streamsleep nights export` does. `format` is edf, bdf, csv, bids or yasa."""
        from streamsleep.offline.exports import Export, format_of

        Export(Path(path), format or format_of(Path(path)), overwrite=overwrite, inputs=self.origin.files).write(self)


def _library(name: str, method: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise StreamsleepError(f"Night.{method} needs {name} ({error}). Run `pip install {name}`.") from error
