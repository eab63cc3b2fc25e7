"""The way from a chunk to its subscribers: place, close, judge, score, store, tell."""

from collections.abc import Iterable

from streamsleep.dsp.epocher import Epoch
from streamsleep.live.announcer import Announcer
from streamsleep.live.nowcast import nowcast, split_at_hops
from streamsleep.live.session import Session
from streamsleep.scoring.model import Model
from streamsleep.scoring.stream_state import score_epochs
from streamsleep.sources.delivery import Delivery
from streamsleep.stages import Label
from streamsleep.store.journal import Journal
from streamsleep.stream.chunk import Chunk

_EPOCHS_AT_ONCE = 64


class Pipeline:
    """Closed epochs wait in `due` until `flush`, so that those of many devices share the calls of the model."""

    def __init__(self, model: Model, journal: Journal, announcer: Announcer, hop_s: float | None) -> None:
        self.due: dict[Session, list[Epoch]] = {}
        self.lost_s = 0.0  # Signal that was missing or unusable, over all nights.
        self._model, self._journal, self._announcer, self._hop_s = model, journal, announcer, hop_s
        self._due_epochs = 0

    def take(self, session: Session, delivery: Delivery, now: float) -> None:
        self.push(session, session.place(delivery, now))  # Place: give the samples their positions in the night.

    def push(self, session: Session, chunks: Iterable[Chunk]) -> None:
        for chunk in chunks:
            for piece, hop_end_s in split_at_hops(chunk, self._hop_s, session.epocher):
                self._announcer.samples(session, piece)  # Cues and traces cannot wait for an epoch.
                self.queue(session, session.push(piece))  # Close and judge: filter, and choose the electrode.
                if hop_end_s is not None:
                    self._nowcast(session, hop_end_s)

    def queue(self, session: Session, epochs: list[Epoch]) -> None:
        if epochs:
            self.due.setdefault(session, []).extend(epochs)
            self._due_epochs += len(epochs)
            if self._due_epochs >= _EPOCHS_AT_ONCE:
                self.flush()

    def flush(self) -> None:
        due, self.due, self._due_epochs = self.due, {}, 0
        if due:
            labels = score_epochs(self._model, [(session.track, epochs) for session, epochs in due.items()])  # Score.
            self._store_and_tell(list(zip(due, due.values(), labels, strict=True)))

    def finish(self, session: Session) -> None:
        """Score what is left of a night, and make its open epochs final as they stand."""
        self.push(session, session.timeline.release(float("inf")))
        self.queue(session, session.epocher.finish())
        self.flush()
        self._store_and_tell([(session, [], session.track.ledger.finish())], finished=True)

    def _store_and_tell(self, work: list[tuple[Session, list[Epoch], list[Label]]], *, finished: bool = False) -> None:
        for session, epochs, _ in work:
            self.lost_s += session.note_scored(epochs, keep_newest=self._hop_s is not None)
        self._journal.write([session.entry(epochs, labels, finished=finished) for session, epochs, labels in work])
        for session, _, labels in work:
            self._announcer.labels(session, labels, finished=finished)

    def _nowcast(self, session: Session, end_s: float) -> None:
        self.flush()
        if session.newest_epoch is not None:
            self._announcer.nowcast(nowcast(self._model, session, session.newest_epoch, end_s))
