"""The terminal's live view: stage, confidence, signal and the hypnogram so far."""

import math
import os
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import Self

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from streamsleep.errors import printable
from streamsleep.messages.events import Contact, DeviceGone, DeviceStatus, Event, Labels, Sink, State
from streamsleep.publish.output import is_stalled
from streamsleep.sleep.summary import summarise
from streamsleep.stages import EPOCH_S, STAGE_LETTERS, Label, Stage

_ROWS = {
    Stage.W: "yellow",
    Stage.REM: "magenta",
    Stage.N1: "cyan",
    Stage.N2: "bright_blue",
    Stage.N3: "blue",
    Stage.UNS: "red",
}
_MOST_PANELS = 2
_MOST_ROWS = 15


class _Live(Live):
    def refresh(self) -> None:
        if not is_stalled(self.console.file):  # A paused terminal would get every frame of the night when it goes on.
            super().refresh()


class LiveView(Sink):
    """Draws while it is open, from a thread of Rich's. `note` stands beside each device's name."""

    def __init__(self, note: str) -> None:
        self._note = note
        self._statuses: dict[str, DeviceStatus] = {}
        self._updates: dict[str, Labels] = {}
        self._newest: dict[str, Label] = {}
        self._contacts: dict[str, Contact] = {}
        self._console = Console()

    @contextmanager
    def drawing(self) -> Iterator[Self]:
        with _without_echo(), _Live(console=self._console, get_renderable=self._render, refresh_per_second=2):
            yield self

    def handle(self, event: Event) -> None:
        match event:
            case Labels(night, labels):
                self._updates[night.device] = event
                for label in labels:
                    if label.epoch == len(event.hypnogram) - 1:
                        self._newest[night.device] = label
            case DeviceStatus(device):
                self._statuses[device] = event
            case Contact(night):
                self._contacts[night.device] = event
            # The night that has just ended stays on the screen until others need the room.
            case DeviceGone(device) if len(self._statuses) > _MOST_PANELS:
                for known in (self._statuses, self._updates, self._newest, self._contacts):
                    known.pop(device, None)

    def _render(self) -> RenderableType:
        statuses = list(self._statuses.values())
        if not statuses:
            return Text("Waiting for a headband. Ctrl-C stops.", "dim")
        if len(statuses) <= _MOST_PANELS:
            return Group(*map(self._panel, statuses))
        table = Table("device", "status", "now", caption=f"{len(statuses)} devices", box=None)
        for status in statuses[:_MOST_ROWS]:
            table.add_row(Text(printable(status.device)), status.state, self._headline(status))
        return table

    def _headline(self, status: DeviceStatus) -> Text:
        if (label := self._newest.get(status.device)) is None:
            return Text("the first label comes after 30 s of signal" if status.night else "waiting for samples", "dim")
        line = Text.assemble((f"{label.stage:<3}", f"bold {_ROWS[label.stage]}"))
        if label.stage is not Stage.UNS:
            line.append(f"  confidence {label.confidence:.0%}")
        line.append(f"  signal {label.quality.replace('_', ' ')}")
        line.append(f"  epoch {label.epoch}" + (f"  lost {status.gap_s:.0f} s" if status.gap_s >= 1 else ""), "dim")
        if status.night is not None and len(status.night.electrodes) > 1:
            line.append(f"  on {printable(label.channel)}", "dim")
        return line

    def _panel(self, status: DeviceStatus) -> Panel:
        lines = [self._headline(status)]
        if status.state is State.SCORING and (contact := self._contacts.get(status.device)) is not None:
            lines.append(_electrodes(contact))
        if (update := self._updates.get(status.device)) is not None:
            summary = summarise(update.hypnogram[: update.heard])
            lines += _hypnogram(update, max(10, self._console.width - 9))
            asleep, in_bed = _hours(summary.total_sleep_min), _hours(summary.time_in_bed_min)
            lines.append(Text(f"asleep {asleep} of {in_bed}   █ final  ░ may be revised", "dim"))
        title = Text(" · ".join(filter(None, [printable(status.device), self._note, status.state])))
        border = "red" if status.state is State.NO_SIGNAL else "dim"
        return Panel(Group(*lines), title=title, title_align="left", border_style=border)


@contextmanager
def _without_echo() -> Iterator[None]:
    """An echoed ^C or Enter would move the cursor down, and leave a copy of the view's first line behind."""
    if sys.platform == "win32" or not _owns_the_keyboard():
        yield
        return
    import termios

    usual = termios.tcgetattr(0)
    termios.tcsetattr(0, termios.TCSANOW, [*usual[:3], usual[3] & ~termios.ECHO, *usual[4:]])
    try:
        yield
    finally:
        with suppress(termios.error):  # The terminal may have gone during the night.
            termios.tcsetattr(0, termios.TCSANOW, usual)


def _owns_the_keyboard() -> bool:
    try:
        return os.tcgetpgrp(0) == os.getpgrp()
    except OSError:
        return False


def _electrodes(contact: Contact) -> Text:
    return Text("   ").join(
        Text(f"● {printable(name)} {verdict.replace('_', ' ')}", "green" if verdict == "ok" else "red")
        for name, verdict in contact.electrodes.items()
    )


def _hours(minutes: float) -> str:
    return f"{int(minutes // 60)} h {int(minutes % 60):02} min"


def _hypnogram(update: Labels, width: int) -> list[Text]:
    """A row per stage; a column shows the commonest stage of its epochs."""
    letters = update.hypnogram
    hours = max(1, math.ceil(len(letters) * EPOCH_S / 3600))
    edges = [round(column * hours * 3600 / EPOCH_S / width) for column in range(width + 1)]
    spans = [(start, max(end, start + 1)) for start, end in pairwise(edges) if start < len(letters)]
    columns = [
        (Counter(letters[a:b]).most_common(1)[0][0], "█" if min(b, len(letters)) <= update.final else "░")
        for a, b in spans
    ]
    rows = [
        Text.assemble(
            f"{stage:<4}",
            ("".join(mark if letter == STAGE_LETTERS[stage] else " " for letter, mark in columns), colour),
        )
        for stage, colour in _ROWS.items()
        if stage is not Stage.UNS or STAGE_LETTERS[stage] in letters
    ]
    return [*rows, Text(f"    0 h{f'{hours} h':>{width - 3}}", "dim")]
