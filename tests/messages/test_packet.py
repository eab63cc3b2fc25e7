import contextlib
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsleep.messages.packet import BadPacket, Packet, decode_packet, encode_binary, encode_json
from streamsleep.messages.topics import topic
from streamsleep.stream.chunk import Chunk

GOOD = {"session": "s", "rate": 256, "index": 0, "unit": "uV", "samples": [1, 2.5]}
BINARY = encode_binary(Packet("s", Chunk(np.ones((1, 4)), 256, 0)))
RELEASED_HEX = "535a010200010201000000000000704007000000000000000000803f0100000073060043330a454f470000803f00000040"


@pytest.mark.parametrize("encode", [encode_binary, encode_json])
@pytest.mark.parametrize("channels", [1, 3])
def test_a_packet_survives_a_round_trip(encode, channels):
    samples = np.random.default_rng(0).normal(size=(channels, 12)).astype("f4")
    samples[0, 3] = np.nan
    packet = decode_packet(encode(Packet("nuit-é", Chunk(samples, 256.05, 2**40, "mV"), end=True)))
    chunk = packet.chunk
    assert (packet.session, packet.end, chunk.rate_hz, chunk.index, chunk.unit) == ("nuit-é", True, 256.05, 2**40, "mV")
    np.testing.assert_array_equal(chunk.samples.astype("f4"), samples)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_as_real_senders_write_it_is_read(encoding):
    text = json.dumps(GOOD | {"session": 7, "index": 12.0, "unit": "µV", "samples": [float("nan"), None, 3], "rssi": 1})
    packet = decode_packet(text.encode(encoding))
    assert (packet.session, packet.chunk.index, packet.chunk.unit) == ("7", 12, "uV")
    np.testing.assert_array_equal(packet.chunk.samples, [[np.nan, np.nan, 3]])


WRONG = {
    "session": [None, "", "s" * 200, "\ud800"],
    "rate": ["256", None, 10**400],
    "index": [-1, 0.5, 1e30, True, float("nan")],
    "unit": ["furlongs"],
    "samples": [[], "12", [[1], [1, 2]], [[[1]]], ["x"], [{}], [[1]] * 65],
    "channels": [["a", "b"], 5],
}


@pytest.mark.parametrize(
    "payload",
    [
        *(json.dumps(GOOD | {key: value}).encode() for key, values in WRONG.items() for value in values),
        *(b"", b"[]", b"{}", b"\xff\xfe\x00", b"[" * 100_000, b" " * 2_000_000, BINARY[:-1], BINARY[:9], BINARY + b"0"),
    ],
    ids=lambda payload: repr(payload[:90]),
)
def test_a_malformed_packet_is_refused(payload):
    with pytest.raises(BadPacket):
        decode_packet(payload)


@given(st.integers(0, len(BINARY) - 1), st.binary(min_size=1, max_size=8))
def test_a_corrupted_packet_is_refused_or_keeps_its_shape(place, noise):
    with contextlib.suppress(BadPacket):
        assert decode_packet(BINARY[:place] + noise + BINARY[place + len(noise) :]).chunk.samples.ndim == 2


@pytest.mark.parametrize(("device", "level"), [("a/#", "a%2F%23"), ("+\0", "%2B%00"), ("Süd 1", "Süd 1")])
def test_a_name_stays_one_level_of_a_topic(device, level):
    assert topic(device, "stage") == topic(level, "stage") == f"streamsleep/v1/{level}/stage"


@pytest.mark.parametrize("encode", [encode_binary, encode_json])
def test_the_names_of_several_channels_travel_without_their_control_characters(encode):
    sent = Packet("s", Chunk(np.arange(6.0).reshape(3, 2), 256, 0), channels=("TP9", "Öhr\0", ""))
    packet = decode_packet(encode(sent))
    assert packet.channels == ("TP9", "Öhr", "")
    np.testing.assert_array_equal(packet.chunk.samples, sent.chunk.samples)


def test_one_binary_channel_carries_no_name_and_a_wrong_count_of_names_is_refused():
    assert encode_binary(Packet("s", Chunk(np.ones((1, 4)), 256, 0), channels=("AF7",))) == BINARY
    with pytest.raises(BadPacket, match="2 names for 3 channels"):
        decode_packet(encode_binary(Packet("s", Chunk(np.ones((3, 4)), 256, 0), channels=("a", "b"))))


@pytest.mark.parametrize("encode", [encode_binary, encode_json])
def test_kinds_units_and_a_start_survive_a_round_trip(encode):
    described = {"channels": ("C3", "X"), "kinds": ("eeg", "motion"), "units": ("", "m/s²"), "start": 1.7e9 + 0.25}
    packet = decode_packet(encode(Packet("s", Chunk(np.ones((2, 3)), 256, 0), **described)))
    assert {name: getattr(packet, name) for name in described} == described
    assert packet.chunk.samples.tolist() == [[1] * 3] * 2


def test_version_1_is_still_written_where_it_is_enough_and_its_unknown_flags_are_ignored():
    released = bytes.fromhex(RELEASED_HEX)
    assert encode_binary(Packet("s", Chunk(np.array([[1.0], [2.0]]), 256, 7), channels=("C3", "EOG"))) == released
    packet = decode_packet(released[:3] + bytes([released[3] | 12]) + released[4:])
    assert (packet.channels, packet.start, packet.chunk.samples.tolist()) == (("C3", "EOG"), None, [[1], [2]])


def test_a_start_may_be_iso_text_and_older_uses_of_the_new_names_cost_no_packet():
    assert decode_packet(json.dumps(GOOD | {"start": "2023-11-14T23:13:20+01:00"}).encode()).start == 1.7e9
    packet = decode_packet(json.dumps(GOOD | {"start": {"boot": 3}, "units": "uV", "kinds": [1, 2]}).encode())
    assert (np.isnan(packet.start), packet.units, packet.kinds) == (True, (), ())
