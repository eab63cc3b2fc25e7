import logging

import pytest

from streamsleep.messages.events import Contact
from streamsleep.tonight.contact_check import ContactCheck

GOOD, LOOSE = {"AF7": "ok", "TP9": "ok"}, {"AF7": "ok", "TP9": "no_contact"}


@pytest.fixture
def said(caplog):
    def after(looks):
        check = ContactCheck(lambda: None)
        with caplog.at_level(logging.INFO, "streamsleep"):
            for electrodes in looks:
                check.handle(Contact(None, electrodes, "AF7-TP9", 0.0))
        return caplog.messages

    return after


def test_each_change_is_shown_until_contact_has_been_good_for_a_while(said):
    lines = said([GOOD, LOOSE, LOOSE, *[GOOD] * 4, LOOSE])
    assert [line.split(",")[0] for line in lines] == [
        "contact: AF7 ok",
        "contact: AF7 ok",
        "Wipe the skin and the electrode",
        "contact: AF7 ok",
        "Contact is good",
    ]
    assert lines[1] == "contact: AF7 ok, TP9 no contact"


def test_an_electrode_that_stays_loose_is_named_and_then_left_alone(said):
    assert said([LOOSE] * 500)[2:] == ["contact is still poor at TP9. The other electrodes are scored."]
