"""How large a wave must be to count as a slow wave."""

from typing import Final, Literal

from streamsleep.errors import StreamsleepError

SlowWaveThreshold = float | Literal["relative"]  # In µV from peak to peak, or a multiple of the background.

AASM_UV = 75.0
RELATIVE: Final = "relative"
TIMES_BACKGROUND = 7.0  # 75 µV is this many times the broad band's amplitude in a typical sleeper.

_LEAST_UV, _MOST_UV = 5, 1000


def parse_threshold(given: object) -> SlowWaveThreshold:
    """From a number, its text, or "relative". None gives the AASM's 75 µV."""
    if given is None:
        return AASM_UV
    text = str(given).strip().casefold()
    if text == RELATIVE:
        return RELATIVE
    try:
        if _LEAST_UV <= float(text) <= _MOST_UV:
            return float(text)
    except ValueError:
        pass
    raise StreamsleepError(
        f'{given!r} is no threshold for slow waves. Give {_LEAST_UV} to {_MOST_UV} (in µV), or "{RELATIVE}".'
    )
