"""When a night has ended: prints its number and summary, writes its report and says where."""

import asyncio
import logging
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from streamsleep.formats.folders import default_folder
from streamsleep.messages.events import Event, SessionEnded, Sink
from streamsleep.stages import EPOCH_S, Stage

if TYPE_CHECKING:
    from streamsleep.offline.night import Night

log = logging.getLogger(__name__)


class MorningReports(Sink):
    """Reports on each night of `device` that ends, whether by a stop or by a long silence."""

    def __init__(self, device: str, store: Path, reports: Path) -> None:
        self.has_had_a_night = False
        self._device, self._store, self._reports = device, store, reports
        self._ended: asyncio.Queue[str] = asyncio.Queue()

    def handle(self, event: Event) -> None:
        if isinstance(event, SessionEnded) and event.night.device == self._device:
            self.has_had_a_night = True
            self._ended.put_nowait(event.night.session)

    async def run(self) -> None:
        """Until cancelled. After a flat battery the scorer runs on, for the alarm and the page."""
        while True:
            await asyncio.to_thread(self._report, await self._ended.get())

    def report_the_rest(self) -> None:
        """After the scorer has stopped."""
        while not self._ended.empty():
            self._report(self._ended.get_nowait())

    def _report(self, session: str) -> None:
        from streamsleep.offline.report.page import save_report
        from streamsleep.offline.stored import load_night

        try:
            night = load_night(session, self._store)
            for line in summary_lines(night):
                log.info("%s", line)
            self._reports.mkdir(parents=True, exist_ok=True)
            log.info("The report is %s", save_report(night, self._reports))
            # Only `tonight` reads the settings, which may name the store.
            view = shlex.join(
                ["streamsleep", "view", *["--store", str(self._store)] * (self._store != default_folder())]
            )
            log.info("`%s` shows this night and the earlier ones, and with --lan your phone does too.", view)
        except Exception as error:  # The alarm may still have to ring.
            log.warning("no report was written: %s", error)


def summary_lines(night: "Night") -> list[str]:
    summary = night.summary
    stage_min = summary.stage_min
    lines = [
        f"Night {night.number}: asleep for {_duration(summary.total_sleep_min)} of "
        f"{_duration(summary.time_in_bed_min)} in bed ({summary.efficiency_percent:.0f}%)."
    ]
    if summary.sleep_latency_min is not None:
        wakings = {0: "did not wake", 1: "woke once"}.get(summary.awakenings, f"woke {summary.awakenings} times")
        lines += [
            f"  You fell asleep after {_duration(summary.sleep_latency_min)}, and {wakings}.",
            f"  Light sleep {_duration(stage_min[Stage.N1] + stage_min[Stage.N2])}, "
            f"deep sleep {_duration(stage_min[Stage.N3])}, REM {_duration(stage_min[Stage.REM])}.",
        ]
    if stage_min[Stage.UNS] > EPOCH_S / 60:
        lines.append(f"  {_duration(stage_min[Stage.UNS])} had no usable signal, which is neither sleep nor wake.")
    return lines


def _duration(minutes: float) -> str:
    whole = int(minutes)
    return f"{whole // 60} h {whole % 60:02} min" if whole >= 60 else f"{minutes:g} min"
