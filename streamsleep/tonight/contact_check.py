"""Talks the user through putting the headband on, until every electrode has contact."""

import logging
from collections.abc import Callable

from streamsleep.doctor.electrodes import advice_for, in_a_line
from streamsleep.dsp.contact_watch import FIRST_VERDICT_S, WINDOW_S
from streamsleep.dsp.quality import OK
from streamsleep.messages.events import Contact, Event, Sink

log = logging.getLogger(__name__)

_LOOK_EVERY_S = 2
_GOOD_LOOKS = (WINDOW_S - FIRST_VERDICT_S) // _LOOK_EVERY_S + 1  # The last of them has a whole window to go by.
_MOST_LOOKS = 300 // _LOOK_EVERY_S


class ContactCheck(Sink):
    """Logs each electrode's contact, with advice, until all are good.

    The night is scored meanwhile, so nothing is lost by someone who falls asleep with an electrode loose.
    """

    wants_contact = True

    def __init__(self, on_done: Callable[[], None]) -> None:
        self._on_done = on_done
        self._shown: dict[str, str] = {}
        self._advice = ""
        self._looks = self._good_looks = 0
        self._done = False

    def handle(self, event: Event) -> None:
        if isinstance(event, Contact) and event.electrodes and not self._done:
            self._look_at(event)

    def _look_at(self, contact: Contact) -> None:
        self._looks += 1
        failing = [name for name, verdict in contact.electrodes.items() if verdict != OK]
        self._good_looks = 0 if failing else self._good_looks + 1
        if contact.electrodes != self._shown:
            self._shown = contact.electrodes
            log.info("contact: %s", in_a_line(contact.electrodes))
            if failing and (advice := advice_for(contact.electrodes[failing[0]])) != self._advice:
                log.info("%s", advice)
                self._advice = advice
        self._done = self._good_looks >= _GOOD_LOOKS or self._looks >= _MOST_LOOKS
        if self._done:
            self._conclude(failing, len(contact.electrodes))

    def _conclude(self, failing: list[str], electrodes: int) -> None:
        self._on_done()
        if not failing:
            log.info("Contact is good, and the night is being scored. Good night. Press Ctrl-C in the morning.")
        elif len(failing) < electrodes:
            log.warning("contact is still poor at %s. The other electrodes are scored.", ", ".join(failing))
        else:
            log.warning("no electrode has good contact, so nothing can be scored until the band is adjusted.")
