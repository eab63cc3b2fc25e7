import numpy as np
import pytest

from streamsleep.messages.events import NightInfo, Samples, SessionStarted, Tick
from streamsleep.phone.eeg import MOST_DEVICES, EegSink
from streamsleep.phone.waveform import SPECTRUM_BINS
from streamsleep.stream.chunk import Chunk


def night_of(device="band", rate_hz=256.0):
    return NightInfo(device, "one", 0.0, rate_hz, ("AF7",), "model")


def send(sink, night, samples, *, start=0, size=12):
    for first in range(0, len(samples), size):
        if sink.wants_samples(night.device):
            chunk = Chunk(samples[None, first : first + size], night.rate_hz, start + first)
            sink.handle(Samples(night, chunk, "AF7", True, 0.0))
    sink.handle(Tick())


def wave(hz, seconds, rate_hz=256.0):
    return 40 * np.sin(2 * np.pi * hz * np.arange(round(seconds * rate_hz)) / rate_hz)


@pytest.mark.parametrize(("rate_hz", "size"), [(256.0, 12), (199.97, 7001), (1000.0, 100_000)])
def test_the_trace_has_the_wave_without_offset_or_hum_and_the_spectrum_has_its_frequency(rate_hz, size):
    sink = EegSink()
    send(sink, night_of(rate_hz=rate_hz), wave(10, 64, rate_hz) + wave(50, 64, rate_hz) + 800, size=size)
    buffer = sink.look_at("band")
    assert buffer.trace()[:900] == pytest.approx(wave(10, 9, 100), abs=6)
    assert [0.5 * (np.frombuffer(column, np.uint8).argmax() + 1) for column in buffer.spectra.values()] == [10, 10]


def test_a_gap_stays_empty_in_the_trace_and_in_the_spectrogram():
    sink, night = EegSink(), night_of()
    send(sink, night, wave(10, 2))
    send(sink, night, wave(10, 4), start=3600 * 256)
    buffer = sink.look_at("band")
    assert np.isnan(buffer.trace()).tolist() == [True] * 600 + [False] * 400
    assert buffer.spectra == {0: bytes(SPECTRUM_BINS)}


def test_of_a_crowd_only_a_few_devices_cost_anything_and_the_one_looked_at_is_among_them():
    sink, nights = EegSink(), [night_of(f"band {number}") for number in range(100)]
    for night in nights:
        sink.handle(SessionStarted(night))
        send(sink, night, wave(10, 0.1))
    assert sink.look_at("nobody") is None
    sink.look_at("band 0")
    sink.look_at("band 99")
    wanted = [night.device for night in nights if sink.wants_samples(night.device)]
    assert len(wanted) == MOST_DEVICES
    assert {"band 0", "band 99"} <= set(wanted)
