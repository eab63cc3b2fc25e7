"""A live LSL stream: waits for it, reads it, and finds it again."""

import logging
import math
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from streamsleep.dsp.epocher import check_rate
from streamsleep.errors import StreamsleepError
from streamsleep.sources.delivery import Delivery
from streamsleep.sources.lsl_streams import (
    candidates,
    describe_stream,
    not_found,
    only_one,
    other_sensors,
    read_channels,
)
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.drift import MOST_DRIFT
from streamsleep.stream.layout import choose_layout
from streamsleep.stream.montage import choose_montage
from streamsleep.transport.lsl import QUEUE_SAMPLES, load_pylsl

log = logging.getLogger(__name__)

_SEARCH_S = 0.6
_CONNECT_S = 5.0
_PULL_S = 0.2
_PULL_VALUES = 1 << 16
_SUSPICIOUS_SILENCE_S = 1.0
_ABANDON_AFTER_S = 5.0
_RECONNECTING_S = 4.0
_STRANGER_SEARCH_S = 10.0
_RATE_ESTIMATE_S = 5.0


def _identity(info: Any) -> str:
    return info.source_id() or info.uid()


class LslSource:
    """An LSL stream as deliveries. It blocks, so it belongs in a thread; `stop` may be called from another."""

    def __init__(
        self,
        name: str,
        *,
        device: str,
        identity: str | None = None,
        channels: Sequence[str] = (),
        fallbacks: Sequence[str] = (),
        unit: str | None = None,
        rate_hz: float | None = None,
        wait_s: float | None = None,
    ) -> None:
        self._name, self._device, self._identity = name, device, identity
        self._channels, self._fallbacks = channels, fallbacks
        self._unit, self._rate_hz, self._wait_s = unit, rate_hz, wait_s
        # An inlet only asks, and listens for nobody, so it may look for a headband on another machine.
        self._pylsl = load_pylsl(lan=True)
        self._stopped = threading.Event()
        self._strangers: set[str] = set()  # Other people's headbands of the same name, and outlets given up on.
        self._searcher = ThreadPoolExecutor(1)  # So that samples which resume during a search do not wait for its end.
        self._current: Any = None
        self._last_sample = 0.0
        self._measured_rate_hz: float | None = None

    def stop(self) -> None:
        self._stopped.set()

    def deliveries(self) -> Iterator[Delivery]:
        """Until stopped. What is wrong at bedtime raises; what goes wrong later is reported and outwaited."""
        self._current, delivered, last_fault = self._wait_for_stream(), False, ""
        lookout = threading.Thread(target=self._note_strangers, daemon=True)
        lookout.start()
        while not self._stopped.is_set():
            try:
                for delivery in self._read(self._current):
                    delivered, last_fault = True, ""
                    yield delivery
            except (StreamsleepError, RuntimeError) as error:  # pylsl's errors are RuntimeErrors.
                if isinstance(error, StreamsleepError) and not delivered:
                    raise
                if str(error) != last_fault:
                    log.warning('lost the LSL stream "%s" (%s); looking for it', self._name, str(error).rstrip("."))
                last_fault = str(error)
                while not self._stopped.is_set() and not self._take_any_namesake():
                    pass
        lookout.join()

    def _take_any_namesake(self) -> bool:
        found = [info for info in self._search() if not {info.uid(), _identity(info)} & self._strangers]
        if found:
            self._current = min(found, key=lambda info: _identity(info) != _identity(self._current))
        return bool(found)

    def _wait_for_stream(self) -> Any:
        started, reported = time.monotonic(), ""
        while not self._stopped.is_set():
            streams = self._pylsl.resolve_streams(_SEARCH_S)
            if found := candidates(streams, self._name, self._identity):
                if sensors := other_sensors(streams, chosen := only_one(found)):
                    log.info("only one stream is kept, so these are left out: %s", ", ".join(sensors))
                return chosen
            waited_s, complaint = time.monotonic() - started, not_found(self._name, streams)
            if self._wait_s is not None and waited_s >= self._wait_s:
                raise StreamsleepError(complaint)
            if waited_s > 1 and complaint != reported and self._wait_s is None:
                log.warning("%s Waiting for it.", reported := complaint)
        return None

    def _search(self) -> list[Any]:
        return candidates(self._pylsl.resolve_streams(_SEARCH_S), self._name, self._identity)

    def _note_strangers(self) -> None:
        """A namesake that is up while our stream flows is somebody else's, and must never take its place."""
        pause_s = _SUSPICIOUS_SILENCE_S
        while not self._stopped.wait(pause_s):
            pause_s = min(2 * pause_s, _STRANGER_SEARCH_S)
            current, found = self._current, self._search()
            # Ours must outlast the sighting: an app that restarts shows its new outlet as the old one falls silent.
            sighted = time.monotonic()
            self._stopped.wait(2 * _SUSPICIOUS_SILENCE_S)
            flowing = self._last_sample > sighted + _SUSPICIOUS_SILENCE_S
            seen, ours = set(map(_identity, found)), _identity(current)  # Not its uid: liblsl follows a restart.
            if flowing and current is self._current and ours in seen and (new := seen - {ours} - self._strangers):
                log.info('another LSL stream is named "%s" too; it will never be scored', self._name)
                self._strangers |= new

    def _replacement(self, *, even_if_up: bool) -> Any:
        """The stream that has taken the place of the current one, if any. That may still be up, but silent."""
        found, current = self._search(), self._current
        if (is_up := any(info.uid() == current.uid() for info in found)) and not even_if_up:
            return None
        found = [info for info in found if not {info.uid(), _identity(info)} & (self._strangers | {current.uid()})]
        found = [info for info in found if _identity(info) == _identity(current)] or found
        if len(found) != 1:
            return None
        if not is_up and _identity(found[0]) == _identity(current):
            # liblsl is reconnecting to it at this moment, and leaving our inlet would lose what that is sent first.
            self._stopped.wait(_RECONNECTING_S)
        return found[0]

    def _read(self, info: Any) -> Iterator[Delivery]:
        """From one outlet, until another has become the current one."""
        queue_s = int(QUEUE_SAMPLES / (info.nominal_srate() or 100))  # Without a rate, liblsl counts in hundreds.
        # Without `recover`, liblsl discards what is still queued when an outlet goes.
        inlet = self._pylsl.StreamInlet(info, max_buflen=queue_s, recover=True, as_numpy=True)
        described = read_channels(inlet.info(_CONNECT_S))
        montage = choose_montage(
            described.labels, self._channels, self._fallbacks, kinds=described.kinds, groups=described.units
        )
        kept, layout = list(montage.rows), choose_layout(described.labels, montage, described.kinds, described.stated)
        unit = self._unit or described.units[kept[montage.derivations[0][0].index]]
        stated_hz = info.nominal_srate()
        is_disputed = stated_hz and self._rate_hz and not math.isclose(stated_hz, self._rate_hz, rel_tol=MOST_DRIFT)
        if rate_hz := None if is_disputed else stated_hz or self._rate_hz or self._measured_rate_hz:
            check_rate(rate_hz)
        inlet.open_stream(_CONNECT_S)
        log.info("reading the LSL stream %s", describe_stream(info))
        most_samples = max(64, _PULL_VALUES // info.channel_count())
        offset_s, opened, last_sync = 0.0, time.monotonic(), time.monotonic()
        search: Future[Any] | None = None
        while not self._stopped.is_set():
            rows, stamps = inlet.pull_chunk(_PULL_S, most_samples, min_samples=1)
            now = time.monotonic()
            if len(stamps):
                if not rate_hz:
                    rows, stamps = self._read_seconds(inlet, rows, stamps)
                    rate_hz = None if self._stopped.is_set() else self._rate_by_stamps(stamps, stated_hz)
                if rate_hz:
                    chunk = Chunk(rows.T[kept].astype(float, order="C"), rate_hz, 0, unit)
                    timing, others = (np.array(stamps), offset_s), layout.other_rows(rows.T)
                    yield Delivery(
                        self._device,
                        chunk,
                        montage.electrodes,
                        None,
                        *timing,
                        montage=montage,
                        layout=layout,
                        others=others,
                    )
                self._last_sample, search = now, None
                if now - last_sync > 1:
                    offset_s, last_sync = self._clock_offset_s(inlet, offset_s), now
            elif search is None:
                if (silent_s := now - max(self._last_sample, opened)) > _SUSPICIOUS_SILENCE_S:
                    search = self._searcher.submit(self._replacement, even_if_up=silent_s > _ABANDON_AFTER_S)
            elif search.done():
                successor, search = search.result(), None
                # With the same source id, liblsl may have reconnected by itself during the search.
                if successor is not None and not inlet.samples_available():
                    self._strangers.add(info.uid())
                    self._current = successor
                    return

    def _read_seconds(self, inlet: Any, rows: np.ndarray, stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Read on until the timestamps show the stream's rate. Returns all that was read."""
        while not stamps[-1] - stamps[0] >= _RATE_ESTIMATE_S:
            if self._stopped.is_set():
                return rows, stamps
            if len(stamps) > QUEUE_SAMPLES // 10:
                raise StreamsleepError(f'the LSL stream "{self._name}" shows no sampling rate. Give it with --rate.')
            more_rows, more_stamps = inlet.pull_chunk(_PULL_S, 4096)
            if len(more_stamps):
                rows, stamps = np.concatenate([rows, more_rows]), np.concatenate([stamps, more_stamps])
        return rows, stamps

    def _rate_by_stamps(self, stamps: np.ndarray, stated_hz: float) -> float:
        """For a stream that states no rate, or another than the user does."""
        rate_hz = float(1 / np.polyfit(np.arange(len(stamps)), stamps - stamps[0], 1)[0])
        if stated_hz and self._rate_hz:
            rate_hz = self._rate_hz if math.isclose(rate_hz, self._rate_hz, rel_tol=MOST_DRIFT) else stated_hz
            log.warning(
                "the stream states %g Hz and --rate %g Hz; by its timestamps, using %g Hz",
                *(stated_hz, self._rate_hz, rate_hz),
            )
            check_rate(rate_hz)
            return rate_hz
        # The timeline makes up small differences, and a round rate stays the same from one run to the next.
        usual = min((64, 100, 125, 128, 200, 220, 250, 256, 500, 512, 1000, 1024, 2000), key=lambda r: abs(r - rate_hz))
        rate_hz = float(usual if abs(usual / rate_hz - 1) < 0.01 else round(rate_hz, 1))
        log.warning("the stream declares no rate; its timestamps give %g Hz. Set --rate if that is wrong.", rate_hz)
        check_rate(rate_hz)
        self._measured_rate_hz = rate_hz
        return rate_hz

    @staticmethod
    def _clock_offset_s(inlet: Any, known_s: float) -> float:
        try:
            return inlet.time_correction(0.0)
        except RuntimeError:  # The first estimate takes a second, and samples must not wait for it.
            return known_s
