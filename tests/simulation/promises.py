"""What must stay true of a night, whatever befalls it."""

from contextlib import closing

import numpy as np

from simulation.parts import EPOCHS
from streamsleep.messages.cue_events import Trigger
from streamsleep.messages.events import Labels, Sink, Tick
from streamsleep.store import reader
from streamsleep.store.archive import open_archive
from streamsleep.store.records import SavedSession
from streamsleep.store.reserve import read_reserve
from streamsleep.store.sqlite import SqliteConnection

SECRET = "the-brokers-password"


class Observer(Sink):
    """The last sink of one scorer. It checks the promises that are about a moment."""

    def __init__(self, night):
        self.is_alive, self.has_started = True, False
        self._night, self._folder, self._overdue_ticks, self._failed_at = night, night.folder, 0, -99.0

    @property
    def has_unstored_samples(self):
        """The writer tries again every 2 s."""
        return self._night.loop.time() - self._failed_at < 5

    def handle(self, event):
        night, now = self._night, self._night.loop.time()
        if not self.is_alive:
            return
        match event:
            case Tick():
                self.has_started = True
                self._failed_at = self._failed_at if night.disk.fault is None else now
                self._overdue_ticks += night.clock.time() >= night.deadline and not night.rang
                if self._overdue_ticks == 2 and not any("is not due until" in notice for notice in night.notices):
                    night.broken.append("the alarm did not ring by its deadline, and nobody was told")
            case Trigger():
                night.triggers[event.id] = now
                if event.kind == "alarm" and not night.rang and event.time < night.deadline:
                    night.broken.append("the alarm rang early")
                night.rang |= event.kind == "alarm"
            case Labels() if event.labels:
                if night.loop.threads_hang_until < now - 1 and not self._are_stored(event.labels):
                    night.broken.append(f"epoch {event.labels[0].epoch} was published before it was stored")
                if event.arrived is not None and night.clock.now() - event.arrived > 20 + night.clock.slept_s:
                    night.broken.append(f"epoch {event.labels[0].epoch} was held up")

    def forget_the_last_moment(self):
        """A trigger waits for no disk, so a kill may take the newest with it."""
        night = self._night
        night.triggers = {name: at for name, at in night.triggers.items() if at < night.loop.time() - 0.3}

    def _are_stored(self, labels):
        with closing(SqliteConnection(self._folder, "read")) as database:
            stored = set(database.query("SELECT epoch, revision, stage FROM labels"))
        for path in self._folder.glob("reserve-*[0-9]"):
            sessions = [record for record in read_reserve(path)[0] if isinstance(record, SavedSession)]
            stored |= {(label.epoch, label.revision, label.stage) for saved in sessions for label in saved.labels}
        return all((label.epoch, label.revision, label.stage) in stored for label in labels)


def check_in_the_morning(night):
    night.broken += [*_of_the_labels(night), *_of_the_store(night)]
    if night.terminal.held_up_the_loop:
        night.broken.append("a paused terminal held up the loop")
    for notice in night.notices:
        if SECRET in notice or "\n" in notice:
            night.broken.append(f"a notice has a secret, or more than one line: {notice}")
        if " failed (" in notice and not notice.startswith(
            ("the model", "the output FailingSink", "reading the night")
        ):
            night.broken.append(f"a part failed that had no fault: {notice}")


def _of_the_labels(night):
    versions, finals = {}, {}
    for label in night.heard:
        epoch, reference = label["epoch"], night.reference[min(label["epoch"], EPOCHS - 1)]
        if epoch >= EPOCHS or (label["quality"] == "ok") > (reference.quality == "ok"):
            yield f"epoch {epoch} has the label of another"
        if (label["stage"] == "UNS") == (label["quality"] == "ok"):
            yield f"epoch {epoch} is {label['stage']} with the quality {label['quality']}"
        if night.loop.threads_hang_until and night.has_lost_the_store:
            continue  # It was killed while its disk hung, and nothing can tell what it had published.
        if versions.setdefault((epoch, label["revision"]), label["stage"]) != label["stage"]:
            yield f"revision {label['revision']} of epoch {epoch} came with two stages"
        if label["status"] == "final" and finals.setdefault(epoch, _verdict(label)) != _verdict(label):
            yield f"the final label of epoch {epoch} changed"
        is_undisturbed = label["status"] == "provisional" and not (night.may_change_labels or night.has_lost_the_store)
        if is_undisturbed and not np.allclose([*label["probabilities"].values()], _shares(reference), atol=2e-3):
            yield f"the provisional label of epoch {epoch} is not that of score"
    if any(epoch in finals and revision > finals[epoch][0] for epoch, revision in versions):
        yield "a revision came after a final label"
    if not night.has_lost_the_store and (unfinished := set(range(EPOCHS)) - finals.keys()):
        yield f"the epochs {sorted(unfinished)} never became final"


def _of_the_store(night):
    with open_archive(night.folder) as archive:
        nights, kept = archive.nights(), np.full(len(night.samples), np.nan, "f4")
        for chunk in (chunk for stored in nights for chunk in reader.read_samples(archive.connection, stored)):
            if not np.array_equal(chunk.samples[0], night.samples[chunk.index : chunk.end]):
                yield f"the samples at {chunk.index} are in the wrong place"
                return
            kept[chunk.index : chunk.end] = chunk.samples[0]
        triggers = {trigger.id for trigger in reader.read_recent_triggers(archive.connection, 0)}
        labels = {(x.epoch, x.revision, x.stage) for stored in nights for x in archive.labels(stored)}
    if night.has_lost_the_store:
        return
    if len(nights) != 1 or not nights[0].finished:
        yield f"the store has {len(nights)} nights, or an unfinished one"
    if not night.may_lose_samples and np.isnan(kept).any():
        yield f"the samples from {np.isnan(kept).argmax()} on were not stored"
    if lost := night.triggers.keys() - triggers:
        yield f"{len(lost)} triggers were not stored"
    if {(label["epoch"], label["revision"], label["stage"]) for label in night.heard} - labels:
        yield "a label that was published is not in the store"


def _verdict(label):
    return label["revision"], label["stage"], label["quality"], label["probabilities"]


def _shares(label):
    return list(label.probabilities.values())
