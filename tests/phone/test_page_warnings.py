"""What the page says of a signal that is not what it claims to be."""

import time

from page_visits import expect, fits_the_screen, tell, tell_night, visit

from streamsleep.dsp.signal_warning import SignalWarning
from streamsleep.messages.events import DeviceStatus, State
from streamsleep.messages.payloads import status_json


def test_the_warnings_of_a_status_are_shown_as_text(page, servers):
    warnings = SignalWarning("unit", "the signal is tiny. Try --unit mV."), SignalWarning("name", "<b>" + "x" * 90)
    status = DeviceStatus("band", State.SCORING, time.time(), tell_night(servers), warnings=warnings)
    tell(servers, "band", status=status_json(status))
    visit(page, servers)
    expect(page.locator("#signal-warnings")).to_contain_text("The signal is tiny. Try --unit mV. <b>xx")
    assert fits_the_screen(page)
