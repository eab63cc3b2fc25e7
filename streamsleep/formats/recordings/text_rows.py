"""Parses the plain rows of a block of text in compiled code, and points out the other lines.

A general CSV parser takes three times as long, and stops at the first line of another shape.
"""

# ruff: noqa: SIM109 (Numba compiles `in` to a loop)
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from streamsleep.kernels import kernel

NUMBER, CLOCK, DATED_CLOCK = 0, 1, 2
"""What a wanted column holds."""
PARSED, ROW, UNKNOWN = 0, 1, 2
"""What a line is: a row that is read, a row with a cell that is not, or something else."""
EEG, OTHER = 1, 2
"""Whose a column is: an electrode's, or that of a sensor or of events that have rows of their own."""
BLANKS = 32
"""As the separator: any run of spaces and tabs."""

_POWERS = 10.0 ** np.arange(309)
_NEWLINE, _RETURN, _TAB, _SPACE, _QUOTE = b'\n\r\t "'
_PLUS, _MINUS, _DOT, _COMMA, _COLON, _SLASH, _ZERO = b"+-.,:/0"
_A, _E, _M, _N, _P, _Z = b"aemnpz"
_LOWER = 32
_ONE, _EACH_BYTE = np.uint64(1), np.uint64(0x0101010101010101)
_MOST_DIGITS = np.uint64(16)


@kernel(error_model="numpy")
def parse_rows(
    text: NDArray[np.uint8],
    words: NDArray[np.uint64],
    separator: int,
    marks: NDArray[np.bool_],
    leads: NDArray[np.bool_],
    slots: NDArray[np.int64],
    senders: NDArray[np.uint8],
    key: int,
    clock: int,
    values: NDArray[np.float64],
    starts: NDArray[np.int64],
    states: NDArray[np.uint8],
) -> tuple[int, int]:
    """Fill `values[slots[column], line]`, and return the counts of lines and bytes done. `text` ends in a newline.

    A slot of -1 skips its column, and `clock` says what slot 0 holds. `marks[byte]` is true for a decimal mark. A line
    is a row if `leads` is true for its first byte and column `key` holds a number. Empty lines are left out, and
    so are those of other `senders`. `words` is the same text, eight bytes at a time.
    """
    text, words, slots, values = _uncounted(text), _uncounted(words), _uncounted(slots), _uncounted(values)
    # Unsigned, so that Numba leaves out its handling of negative indices.
    at, size, line = np.uint64(0), np.uint64(len(text)), np.uint64(0)
    may_be_plain = clock == NUMBER and marks[_DOT] and separator != BLANKS
    while at < size and line < np.uint64(len(states)):
        byte = text[at]
        if byte == _NEWLINE or byte == _RETURN:
            at += _ONE
            continue
        starts[line] = at
        end = _plain_row(text, at, separator, slots, values, line) if may_be_plain and leads[byte] else np.uint64(0)
        if end:
            states[line] = PARSED
            at, line = _line_end(text, words, end), line + _ONE
            continue
        may_be_row, is_row, has_sample, unread = leads[byte], False, False, 0
        for column in range(len(slots)):
            slot = slots[column]
            while byte == _SPACE or (byte == _TAB and separator != _TAB):
                at += _ONE
                byte = text[at]
            quoted = byte == _QUOTE
            if quoted:
                at += _ONE
                byte = text[at]
            value, parsed, first = np.nan, False, at
            if slot == 0 and clock != NUMBER:
                value, at = _clock_seconds(text, at, separator, quoted, clock == DATED_CLOCK)
                parsed, byte = value == value, text[at]
            elif slot >= 0 or column == key:
                sign = 1 - 2 * (byte == _MINUS)  # Without a branch, since EEG's sign cannot be foreseen.
                at += np.uint64((byte == _MINUS) | (byte == _PLUS))
                byte = text[at]
                whole, power, begin = 0, 0, at
                while _ZERO <= byte <= _ZERO + 9:
                    whole = whole * 10 + (byte - _ZERO)
                    at += _ONE
                    byte = text[at]
                digits = int(np.int64(at - begin))
                parsed = digits <= 18
                if digits == 19 and whole > 0 and text[begin] < _ZERO + 9:  # Unix time in nanoseconds.
                    parsed = True
                if marks[byte] and (byte != separator or quoted):
                    at += _ONE
                    byte = text[at]
                    while _ZERO <= byte <= _ZERO + 9:
                        if whole < 10**17:
                            whole = whole * 10 + (byte - _ZERO)
                            power -= 1
                        digits += 1
                        at += _ONE
                        byte = text[at]
                parsed &= digits > 0
                if byte | _LOWER == _E and parsed:
                    at += _ONE
                    upward = -1 if text[at] == _MINUS else 1
                    if text[at] == _MINUS or text[at] == _PLUS:
                        at += _ONE
                    exponent, after = _digits(text, at)
                    parsed, power, at, byte = bool(after > at), power + upward * exponent, after, text[after]
                if parsed and -300 < power < 280:
                    while whole > 2**53 and whole % 10 == 0:  # So that 4.800000000000000000e+01 is exactly 48.
                        whole, power = whole // 10, power + 1
                    value = whole / _POWERS[-power] if power < 0 else whole * _POWERS[power]
                    value *= sign
                elif not digits and byte | _LOWER == _N and text[at + _ONE] | _LOWER == _A:
                    parsed = text[at + _ONE + _ONE] | _LOWER == _N
                    at += np.uint64(3 if parsed else 0)
                    byte = text[at]
                else:
                    parsed = False
            # Whatever is left of the cell, but for padding, makes it no number.
            while byte != _NEWLINE and byte != _RETURN:
                if not quoted and (byte == separator or (separator == BLANKS and byte == _TAB)):
                    break
                quoted &= byte != _QUOTE
                parsed &= byte == _SPACE or byte == _TAB or byte == _QUOTE
                at += _ONE
                byte = text[at]
            if column == key:
                is_row, has_sample = parsed, parsed and value == value
            if slot >= 0:
                values[slot, line] = value
                unread += not parsed and bool(at > first)
            if byte != _NEWLINE and byte != _RETURN:
                at += _ONE
                byte = text[at]
        at = _line_end(text, words, at)
        if has_sample or not _is_of_others(text, np.uint64(starts[line]), separator, senders):
            states[line] = (ROW if unread else PARSED) if is_row and may_be_row else UNKNOWN
            line += _ONE
    return int(line), int(at)


@kernel(locals={"address": numba.types.voidptr}, forceinline=True)
def _uncounted(array: NDArray[Any]) -> NDArray[Any]:
    """A view of a C-contiguous array that Python keeps alive.

    Numba counts the references to any other array at each call of a helper, which takes as long as parsing the row.
    """
    address: Any = array.ctypes.data  # `ctypes` itself would keep a reference for ever.
    return numba.carray(address, array.shape, array.dtype)


@kernel(error_model="numpy", forceinline=True)
def _plain_row(
    text: NDArray[np.uint8],
    at: np.uint64,
    separator: int,
    slots: NDArray[np.int64],
    values: NDArray[np.float64],
    line: np.uint64,
) -> np.uint64:
    """The quick way for a row of cells like `-12.5`. Returns where the last wanted one ends, or 0 for any other row."""
    for column in range(len(slots)):
        is_negative = text[at] == _MINUS
        begin = at = at + np.uint64(is_negative)
        whole, decimals = 0, np.uint64(0)
        while _ZERO <= text[at] <= _ZERO + 9:
            whole, at = whole * 10 + (text[at] - _ZERO), at + _ONE
        digits = at - begin
        if not digits:
            return np.uint64(0)
        if text[at] == _DOT:
            at += _ONE
            while _ZERO <= text[at] <= _ZERO + 9:
                whole, at, decimals = whole * 10 + (text[at] - _ZERO), at + _ONE, decimals + _ONE
        if digits + decimals > _MOST_DIGITS:
            return np.uint64(0)
        if slots[column] >= 0:
            values[np.uint64(slots[column]), line] = whole / _POWERS[decimals] * (1 - 2 * is_negative)
        if text[at] != separator:
            return at if column == len(slots) - 1 and (text[at] == _NEWLINE or text[at] == _RETURN) else np.uint64(0)
        at += _ONE
    return at


@kernel(forceinline=True)
def _line_end(text: NDArray[np.uint8], words: NDArray[np.uint64], at: np.uint64) -> np.uint64:
    """Passes over eight bytes at a time while none of them is as low as a line's end."""
    word = at >> np.uint64(3)
    passed = (_ONE << (at & np.uint64(7)) * np.uint64(8)) - _ONE
    while word < np.uint64(len(words)):
        eight = words[word] | passed
        if (eight - _EACH_BYTE * np.uint64(_RETURN + 1)) & ~eight & _EACH_BYTE * np.uint64(0x80):
            break
        word, passed = word + _ONE, np.uint64(0)
    at = max(at, word << np.uint64(3))
    while text[at] != _NEWLINE and text[at] != _RETURN:
        at += _ONE
    return at


@kernel()
def _is_of_others(text: NDArray[np.uint8], at: np.uint64, separator: int, senders: NDArray[np.uint8]) -> bool:
    """Whether the line has no digit under an electrode, and more than `NaN`, `NA` or `-` under another sender."""
    column, found, quoted, before = 0, False, False, _SPACE
    while text[at] != _NEWLINE and text[at] != _RETURN and column < len(senders):
        byte = _SPACE if text[at] == _TAB and separator == BLANKS else text[at]
        if byte == _QUOTE:
            quoted = not quoted
        elif byte == separator and not quoted:
            column += separator != BLANKS or before != _SPACE
        elif senders[column] == EEG and _ZERO <= byte <= _ZERO + 9:
            return False
        elif senders[column] == OTHER and byte >= _ZERO and byte | _LOWER != _N:
            found |= byte | _LOWER != _A or not (before | _LOWER == _N or before == _SLASH)
        before, at = byte, at + _ONE
    return found


@kernel()
def _digits(text: NDArray[np.uint8], at: np.uint64) -> tuple[int, np.uint64]:
    """A whole number of at most nine digits, and where it ends."""
    number, end = 0, at + np.uint64(9)
    while _ZERO <= text[at] <= _ZERO + 9 and at < end:
        number = number * 10 + (text[at] - _ZERO)
        at += _ONE
    return number, at


@kernel()
def _clock_seconds(
    text: NDArray[np.uint8], at: np.uint64, separator: int, quoted: bool, dated: bool
) -> tuple[float, np.uint64]:
    """As `ClockReader.second`, for `[date] h:mm:ss[.fff] [PM] [zone]` and `m:ss.fff`; NaN for anything else."""
    year = month = day = hours = 0
    while text[at] != _COLON:
        byte = text[at]
        if byte == _NEWLINE or byte == _RETURN or byte == _QUOTE or byte == _TAB or (byte == separator and not quoted):
            return np.nan, at
        if _ZERO <= byte <= _ZERO + 9:
            year, month, day = month, day, hours
            hours, at = _digits(text, at)
        else:
            at += _ONE
    minutes, at = _digits(text, at + _ONE)
    if text[at] == _DOT and not dated:
        fraction, end = _digits(text, at + _ONE)
        return hours * 60 + minutes + fraction / _POWERS[end - at - _ONE], end
    if text[at] != _COLON or hours > 23 or (dated and not (year > 1900 and 1 <= month <= 12 and 1 <= day <= 31)):
        return np.nan, at
    whole, at = _digits(text, at + _ONE)
    seconds = float(whole)
    if text[at] == _DOT or text[at] == _COLON or (text[at] == _COMMA and (separator != _COMMA or quoted)):
        fraction, end = _digits(text, at + _ONE)
        seconds, at = seconds + fraction / _POWERS[end - at - _ONE], end
    half = at + _ONE if text[at] == _SPACE and separator != BLANKS else at
    if (text[half] | _LOWER == _A or text[half] | _LOWER == _P) and text[half + _ONE] | _LOWER == _M:
        hours, at = hours % 12 + (12 if text[half] | _LOWER == _P else 0), half + _ONE + _ONE
    seconds += hours * 3600 + minutes * 60
    if not dated:
        return seconds, at
    if text[at] == _PLUS or text[at] == _MINUS:
        sign = 1 if text[at] == _MINUS else -1
        zone, end = _digits(text, at + _ONE)
        zone_minutes = 0
        if text[end] == _COLON:
            zone_minutes, end = _digits(text, end + _ONE)
        elif end - at > 3:
            zone, zone_minutes = zone // 100, zone % 100
        seconds, at = seconds + sign * (zone * 3600 + zone_minutes * 60), end
    elif text[at] | _LOWER == _Z:
        at += _ONE
    # Days since 1970, in years that start in March so that the leap day comes last.
    year, month = (year, month - 3) if month > 2 else (year - 1, month + 9)
    days = year * 365 + year // 4 - year // 100 + year // 400 + (153 * month + 2) // 5 + day - 719_469
    return days * 86_400 + seconds, at
