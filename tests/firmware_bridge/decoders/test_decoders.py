import numpy as np
import pytest
import wire_formats as wire
from hypothesis import assume, given
from hypothesis import strategies as st
from pythonosc.osc_message_builder import build_msg
from recording_files import noise

from firmware_bridge.decoders.cyton import CytonDecoder
from firmware_bridge.decoders.mind_monitor import MindMonitorDecoder
from firmware_bridge.decoders.muse import MuseDecoder, command
from firmware_bridge.decoders.thinkgear import ThinkGearDecoder
from firmware_bridge.decoders.zmax import ZMaxDecoder
from streamsleep.stream.off_skin import off_skin_uv

SIGNAL = noise(600)
BYTE_STREAMS = {
    "cyton": (CytonDecoder, wire.cyton_packets),
    "thinkgear": (ThinkGearDecoder, wire.thinkgear_packets),
    "zmax": (ZMaxDecoder, wire.zmax_packets),
}
each_byte_stream = pytest.mark.parametrize(("decoder", "encode"), BYTE_STREAMS.values(), ids=BYTE_STREAMS)


def placed(chunks, channel=0):
    """Whole µV by position."""
    return {c.index + n: float(np.round(value)) for c in chunks for n, value in enumerate(c.samples[channel])}


def expected(lost=(), count=599):
    """A Cyton's last packet waits for the next one, so tests look at all but the last."""
    return {n: SIGNAL[n] for n in range(count) if n not in lost}


def decode(decoder, data):
    return {position: value for position, value in placed(decoder.feed(bytes(data))).items() if position < 599}


def test_cyton_counts_are_signed_24_bit_values_at_a_gain_of_24():
    packet = b"\xa0\x07" + bytes.fromhex("7fffff 800001 000001 ffffff") + bytes(18) + b"\xc3"
    (chunk,) = CytonDecoder().feed(packet + b"\xa0\x08" + packet[2:])
    np.testing.assert_allclose(chunk.samples[:4, 0], [187_500, -187_500, 0.02235, -0.02235], rtol=1e-4)


def test_the_worked_examples_of_the_other_formats_decode():
    assert ThinkGearDecoder().feed(bytes.fromhex("AAAA048002FF9CE2"))[0].samples[0, 0] == pytest.approx(
        -21.97, abs=0.01
    )
    assert ZMaxDecoder().feed(b"D.06-81-00-80-00" + b"-00" * 35 + b"\r\n")[0].samples[:, 0].tolist() == [0, 15.4375]
    muse = MuseDecoder()
    (chunk,) = [chunk for channel in range(4) for chunk in muse.feed(channel, b"\0\1" + b"\x80\x08\x01" * 6)]
    assert chunk.samples[0, :2].tolist() == [0, 0.48828125]
    assert command("p21") == bytes.fromhex("047032310A")


@each_byte_stream
@given(size=st.integers(1, 700))
def test_any_split_of_the_bytes_gives_the_same_samples(decoder, encode, size):
    data, decoding = encode(SIGNAL[:100]).tobytes(), decoder()
    chunks = [chunk for at in range(0, len(data), size) for chunk in decoding.feed(data[at : at + size])]
    assert expected(count=99).items() <= placed(chunks).items() <= expected(count=100).items()


@each_byte_stream
@given(garbage=st.binary(max_size=300), at=st.integers(2, 500))
def test_garbage_between_packets_costs_at_most_the_sample_before_it(decoder, encode, garbage, at):
    packets = encode(SIGNAL)
    assume(packets[0, :5].tobytes() not in garbage and b"DEBUG" not in garbage)  # Those mean something.
    found = decode(decoder(), packets[:at].tobytes() + garbage + packets[at:].tobytes())
    assert found in (expected(), expected(lost=[at - 1]))


@each_byte_stream
@given(at=st.integers(2, 500), data=st.data())
def test_a_torn_packet_becomes_a_gap_of_one_sample(decoder, encode, at, data):
    packets = encode(SIGNAL)
    assume(packets[at, -1] != packets[at, 0])  # Or the next packet's first byte would make this one whole.
    kept = data.draw(st.integers(5, min(packets.shape[1] - 2, 100)))
    found = decode(decoder(), packets[:at].tobytes() + packets[at, :kept].tobytes() + packets[at + 1 :].tobytes())
    assert found == expected(lost=[at])


@given(first=st.integers(0, 255), at=st.integers(2, 300), lost=st.integers(1, 253))
def test_a_cyton_counter_that_skips_or_wraps_becomes_a_gap_of_that_length(first, at, lost):
    packets = np.delete(wire.cyton_packets(SIGNAL, first), range(at, at + lost), axis=0)
    assert decode(CytonDecoder(), packets) == expected(lost=range(at, at + lost))


@given(at=st.integers(2, 500), error=st.integers(1, 255))
def test_a_garbled_cyton_counter_does_not_move_the_clock(at, error):
    packets = wire.cyton_packets(SIGNAL)
    packets[at, 1] ^= error
    assert decode(CytonDecoder(), packets) == expected(lost=[at])


def test_a_daisy_doubles_the_channels_and_a_lost_half_costs_one_sample():
    chunks = CytonDecoder(daisy=True).feed(np.delete(wire.cyton_packets(SIGNAL), 301, axis=0).tobytes())
    assert {chunk.rate_hz for chunk in chunks} == {125}
    for channel, first in ((0, 1), (8, 2)):
        assert placed(chunks, channel) == {n: SIGNAL[first + 2 * n] for n in range(299) if n != 150}


@given(at=st.integers(0, 500), byte=st.integers(5, 7), error=st.integers(1, 255))
def test_a_bad_thinkgear_checksum_becomes_a_gap_of_one_sample(at, byte, error):
    packets = wire.thinkgear_packets(SIGNAL)
    packets[at, byte] ^= error
    assert decode(ThinkGearDecoder(), packets) == expected(lost=[at])


def test_thinkgear_rows_are_told_apart_and_contact_is_reported():
    payload = (
        b"\x02\xc8" + b"\x83\x18" + b"\x80\x02\xaa" * 8 + b"\x55\x80\x02\x01\x01" + b"\x80\x02\xff\x9c" + b"\x04\x10"
    )
    decoder = ThinkGearDecoder(mark_off_skin=False)
    assert placed(decoder.feed(b"\xaa\xaa\xaa" + bytes([len(payload), *payload, ~sum(payload) & 255]))) == {0: -22}
    assert decoder.off_skin == [True]


def test_thinkgears_no_contact_replaces_samples_until_it_is_withdrawn_or_lapses():
    def poor_signal(value):
        return bytes([0xAA, 0xAA, 2, 2, value, ~(2 + value) & 255])

    second = wire.thinkgear_packets(SIGNAL[:512]).tobytes()
    data = (
        poor_signal(80) + second + poor_signal(200) + second + poor_signal(0) + second + poor_signal(200) + second * 6
    )
    [chunk] = ThinkGearDecoder().feed(data)
    marked = chunk.samples.reshape(9, 512) == off_skin_uv(0)
    assert marked.mean(axis=1).tolist() == [0, 1, 0, 1, 1, 1, 1, 1, 0]


def muse_chunks(notifications):
    decoder = MuseDecoder()
    return [chunk for channel, packet in notifications for chunk in decoder.feed(channel, bytes(packet))]


@given(first=st.integers(65_500, 65_535), lost=st.integers(0, 60_000), order=st.permutations(range(4)))
def test_a_muse_counter_that_skips_or_wraps_becomes_a_gap_of_that_length(first, lost, order):
    packets = [
        *wire.muse_packets(SIGNAL[:300], 12 * first),
        *wire.muse_packets(SIGNAL[300:], 12 * (first + lost) + 300),
    ]
    found = placed(muse_chunks((channel, packet) for packet in packets for channel in order))
    assert found == {n + 12 * lost * (n >= 300): SIGNAL[n] for n in range(600)}


@given(at=st.integers(4, 150), garbage=st.binary(min_size=17, max_size=21).filter(lambda data: data[0] > 0))
def test_a_garbled_muse_packet_spoils_only_its_own_electrode(at, garbage):
    notifications = [(channel, packet) for packet in wire.muse_packets(SIGNAL) for channel in range(4)]
    notifications[at] = (at % 4, garbage)
    chunks = muse_chunks(notifications)
    assert placed(chunks, (at + 1) % 4) == expected(count=600)
    assert [n for n, value in placed(chunks, at % 4).items() if np.isnan(value)] == [
        at // 4 * 12 + n for n in range(12)
    ]


def test_a_muse_with_one_silent_electrode_still_gives_the_others():
    chunks = muse_chunks((channel, packet) for packet in wire.muse_packets(SIGNAL) for channel in range(3))
    assert placed(chunks) == expected(count=600 - 8 * 12)


def test_mind_monitor_samples_are_read_from_messages_and_bundles_among_others():
    eeg = build_msg("/muse/eeg", [800.0, 801.0, 802.0, 803.0, 5.0, 6.0]).dgram
    off_head = build_msg("/muse/elements/touching_forehead", 0).dgram
    decoder = MindMonitorDecoder(mark_off_skin=False)
    datagrams = [eeg, build_msg("/muse/acc", [1.0] * 4).dgram, wire.osc_bundle([off_head, wire.osc_bundle([eeg]), eeg])]
    chunks = [chunk for datagram in datagrams for chunk in decoder.feed(datagram)]
    assert [(chunk.index, chunk.samples[:, 0].tolist()) for chunk in chunks] == [
        (n, [800, 801, 802, 803]) for n in range(3)
    ]
    assert all(decoder.off_skin)


def test_mind_monitors_fit_marks_single_electrodes_and_its_forehead_flag_marks_all():
    decoder = MindMonitorDecoder()

    def sample_after(element, value):
        decoder.feed(build_msg(f"/muse/elements/{element}", value).dgram)
        return decoder.feed(build_msg("/muse/eeg", [800.0] * 4).dgram)[0].samples[:, 0].tolist()

    assert sample_after("horseshoe", [1.0, 4.0, 2.0, 1.0]) == [800, off_skin_uv(1), 800, 800]
    assert sample_after("touching_forehead", 0) == [off_skin_uv(row) for row in range(4)]
    assert sample_after("touching_forehead", 1) == [800, off_skin_uv(1), 800, 800]
    assert sample_after("horseshoe", [1.0] * 4) == [800] * 4


@given(garbage=st.binary(max_size=60), prefix=st.sampled_from([b"", b"#bundle\0" + bytes(8)]), kept=st.integers(20, 35))
def test_osc_garbage_is_passed_over_and_a_torn_message_is_a_gap(garbage, prefix, kept):
    first, torn, last = map(bytes, wire.mind_monitor_packets(SIGNAL[:3]))
    decoder = MindMonitorDecoder()
    datagrams = (first, prefix + b"\xff\xff\xff\xfc" + garbage, garbage, torn[:kept], last)
    assert placed([c for datagram in datagrams for c in decoder.feed(datagram)], 1) == {
        n: 840 + SIGNAL[n] for n in (0, 2)
    }
