"""What becomes of the nights in the journal: one whose device is back goes on, and any other is finished."""

import math
from collections.abc import Callable
from dataclasses import replace

from streamsleep.live.config import LiveConfig
from streamsleep.live.dispatcher import Dispatcher
from streamsleep.live.pipeline import Pipeline
from streamsleep.live.session import Session
from streamsleep.messages.events import Event, Labels, NightInfo, SessionEnded, SessionStarted
from streamsleep.scoring.ledger import Ledger
from streamsleep.sources.delivery import Delivery
from streamsleep.stages import EPOCH_S
from streamsleep.store.journal import Journal
from streamsleep.store.records import SavedSession
from streamsleep.stream.clock import Clock


class Recovery:
    """The link between this run and the earlier ones. `on_finished` gets each of their nights that it finishes."""

    def __init__(
        self,
        config: LiveConfig,
        journal: Journal,
        pipeline: Pipeline,
        dispatcher: Dispatcher,
        clock: Clock,
        on_finished: Callable[[NightInfo], None],
    ) -> None:
        self._config, self._journal, self._pipeline, self._dispatcher = config, journal, pipeline, dispatcher
        self._clock, self._on_finished = clock, on_finished
        self._interrupted: dict[str, list[SavedSession]] = {}  # By device.
        for saved in journal.interrupted():
            self._interrupted.setdefault(saved.night.device, []).append(saved)

    def resume(self, session: Session, first: Delivery) -> SavedSession | None:
        """Makes a new session the saved night that `first` belongs to, if there is one. `go_on` must follow."""
        if first.session is None:  # Then only the time since tells whether it is the same night.
            self.finish_overdue()
        if (saved := self._journal.recall(first.device, first.session)) is None:
            return None
        if first.session is None and abs(self._clock.time() - _ended_at(saved)) < self._config.reopen_within_s:
            saved = replace(saved, finished=False)
        return saved if session.resume(saved, first) else None

    def go_on(self, session: Session, saved: SavedSession) -> None:
        self._dispatcher.enqueue(SessionStarted(session.night))
        if saved.snapshot is None and not self._journal.has_forgotten:
            self._dispatcher.enqueue(session.labels_event(list(saved.labels), repeated=True))
        try:
            unlabelled = session.replay(saved, self._report_lost_context)
        except Exception as error:
            self._report_lost_context(error)
            session.forget_context()
            unlabelled = []
        if not session.can_revise:
            self._pipeline.finalise(session, finished=False)
        self._pipeline.queue(session, unlabelled)

    def finish_overdue(self) -> None:
        """Those that would have ended by now had their scorer lived."""
        silent_since = self._clock.time() - self._config.forget_after_s
        self._finish(list(self._interrupted), lambda saved: saved.finished or saved.heard < silent_since)

    def finish_others(self, night: NightInfo) -> None:
        """The device is back with this night."""
        others = self._interrupted.get(night.device, [])
        self._interrupted[night.device] = [saved for saved in others if saved.night.session != night.session]
        self._finish([night.device], lambda _: True)

    def finish_ours(self) -> None:
        """Those on our broker, as we stop."""
        self._finish(list(self._interrupted), self._is_ours)

    def _report_lost_context(self, error: Exception) -> None:
        self._dispatcher.failures.report("reading the night so far", error, "it goes on without that context")

    def _is_ours(self, saved: SavedSession) -> bool:
        return saved.cursor.get("broker") == str(self._config.broker or "")

    def _finish(self, devices: list[str], is_due: Callable[[SavedSession], bool]) -> None:
        for device in devices:
            for heading in self._interrupted.pop(device):
                if not is_due(heading):
                    self._interrupted.setdefault(device, []).append(heading)
                elif (saved := self._journal.recall(device, heading.night.session)) is not None:
                    self._finalise(saved)

    def _finalise(self, saved: SavedSession) -> None:
        ledger, night = Ledger(len(saved.open_labels)), saved.night
        ledger.restore(saved.final_hypnogram, saved.open_labels)
        finals, events = ledger.finish(), list[Event]()
        # A night is never shown to a broker other than its own.
        if self._is_ours(saved) and len(ledger) and not self._journal.has_forgotten:
            labels = Labels(night, [*saved.labels, *finals], ledger.hypnogram, len(ledger), [], len(ledger), math.inf)
            events = [labels, SessionEnded(night)]
        self._journal.write([SavedSession(night, saved.cursor, True, finals)], then=self._dispatcher.hold(events))
        self._on_finished(night)


def _ended_at(saved: SavedSession) -> float:
    """The Unix time at which its scorer stopped. Epochs go on closing after the last sample, until then."""
    silent_s = len(saved.final_hypnogram) * EPOCH_S - saved.cursor["timeline"]["position"] / saved.night.rate_hz
    return saved.heard + max(0.0, silent_s)
