"""The way from a chunk to its subscribers: place, close, judge, score, store, tell."""

from collections.abc import Iterable, Sequence

from streamsleep.dsp.epoch import Epoch
from streamsleep.dsp.judge import judge_waiting
from streamsleep.live.dispatcher import Dispatcher
from streamsleep.live.nowcast import nowcast, split_at_hops
from streamsleep.live.session import Session
from streamsleep.messages.events import Event
from streamsleep.scoring.model import Model
from streamsleep.scoring.stream_state import score_epochs
from streamsleep.stages import Label
from streamsleep.store.journal import Journal
from streamsleep.stream.chunk import Chunk

_EPOCHS_AT_ONCE = 64

Scored = tuple[Session, Sequence[Epoch], list[Label]]


class Pipeline:
    """The steps that every session's samples take.

    Closed epochs wait in `due` until `flush`, so that those of many devices are judged and scored together.
    """

    def __init__(self, model: Model, journal: Journal, dispatcher: Dispatcher, hop_s: float | None) -> None:
        self.due: dict[Session, list[Epoch]] = {}
        self.lost_s = 0.0  # Signal that was missing or unusable, over all nights.
        self._model, self._journal, self._dispatcher, self._hop_s = model, journal, dispatcher, hop_s
        self._due_epochs = 0

    def push(self, session: Session, chunks: Iterable[Chunk]) -> None:
        """Take chunks that the session's timeline has placed."""
        for chunk in chunks:
            for piece, hop_end_s in split_at_hops(chunk, self._hop_s, session.epocher):
                if self._dispatcher.wants_samples(session.night.device):
                    if session.epocher.judge.waiting:  # The verdict on them may change which electrode is scored.
                        self.due.setdefault(session, []).extend(*judge_waiting([session.epocher.judge]))
                    self._dispatcher.enqueue(session.samples_event(piece))  # Cues cannot wait for an epoch.
                if closed := session.push(piece):
                    self.queue(session, [], unjudged=closed)
                if hop_end_s is not None:
                    self._nowcast(session, hop_end_s)

    def queue(self, session: Session, epochs: list[Epoch], unjudged: int = 0) -> None:
        if epochs or unjudged:
            self.due.setdefault(session, []).extend(epochs)
            self._due_epochs += len(epochs) + unjudged
            if self._due_epochs >= _EPOCHS_AT_ONCE:
                self.flush()

    def flush(self) -> None:
        due, self.due, self._due_epochs = self.due, {}, 0
        if not due:
            return
        try:
            for epochs, judged in zip(due.values(), judge_waiting([each.epocher.judge for each in due]), strict=True):
                epochs += judged
            labels = score_epochs(self._model, [(session.stream, epochs) for session, epochs in due.items()])
        except Exception as error:
            self._dispatcher.failures.report("the model", error, "the epochs that it fails on are UNS")
            labels = [session.stream.give_up_until(session.epocher.epoch, epochs) for session, epochs in due.items()]
        self._store_and_tell(list(zip(due, due.values(), labels, strict=True)))

    def recover(self, session: Session | None, error: Exception) -> None:
        """After a failure on the way to the model: the epochs that closed and never reached it are UNS."""
        self._dispatcher.failures.report("taking in samples", error, "they are left out, and scoring goes on")
        if session is not None and session.epocher.judge.waiting:
            self.due.setdefault(session, [])
        self.flush()
        if session is not None and (labels := session.stream.give_up_until(session.epocher.epoch)):
            self._store_and_tell([(session, [], labels)])

    def finish(self, session: Session) -> None:
        """Score what is left of a night, and end it."""
        try:
            self.push(session, session.timeline.release(float("inf")))
            self.queue(session, session.epocher.finish())
        except Exception as error:
            self.recover(session, error)
        self.flush()
        self.finalise(session, finished=True)

    def finalise(self, session: Session, *, finished: bool) -> None:
        """Make the open epochs final as they stand."""
        self._store_and_tell([(session, [], session.stream.ledger.finish())], finished=finished)

    def _store_and_tell(self, work: Sequence[Scored], *, finished: bool = False) -> None:
        records, events = [], list[Event]()
        for session, epochs, labels in work:
            self.lost_s += session.note_scored(epochs, keep_newest=self._hop_s is not None)
            labels = [label for label in labels if label.epoch >= session.first_own_epoch]
            records.append(session.save(epochs, labels, finished=finished))
            if labels:
                events.append(session.labels_event(labels))
                if not finished and session.is_status_due:
                    events.append(session.enter(session.state))
        self._journal.write(records, then=self._dispatcher.hold(events))

    def _nowcast(self, session: Session, end_s: float) -> None:
        self.flush()
        try:
            if session.newest_epoch is not None:
                self._dispatcher.enqueue(nowcast(self._model, session, session.newest_epoch, end_s))
        except Exception as error:
            self._dispatcher.failures.report("a nowcast", error, "scoring goes on")
