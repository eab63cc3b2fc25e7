import numpy as np
import pytest
import wire_formats as wire
from hypothesis import given
from hypothesis import strategies as st
from recording_files import noise

from firmware_bridge.decoders.athena import AthenaDecoder

SIGNAL = noise(1600)


def placed(blocks, per_packet=1):
    """AF7 in whole µV, by position."""
    decoder = AthenaDecoder()
    packets = [wire.athena_packet(blocks[at : at + per_packet]) for at in range(0, len(blocks), per_packet)]
    chunks = [chunk for packet in packets for chunk in decoder.feed(packet)]
    return {chunk.index + n: round(value) for chunk in chunks for n, value in enumerate(chunk.samples[1])}


def expected(lost_blocks=()):
    return {n: value for n, value in enumerate(SIGNAL) if n // 4 not in lost_blocks}


def test_counts_have_14_bits_with_the_least_significant_first_and_span_1450_microvolts():
    values = bytes.fromhex("ff3f 00 00 00 0680") + bytes(21)  # 16383, 0, 8192 and 8193
    (chunk,) = AthenaDecoder().feed(wire.athena_packet([wire.athena_block(0x11, 7, values)]))
    np.testing.assert_allclose(chunk.samples[:, 0], [724.956, -725.044, 0, 0.0885], atol=0.001)


@pytest.mark.parametrize("channels", [4, 8])
def test_either_layout_gives_the_electrodes_through_a_wrap_of_the_count(channels):
    assert placed(wire.athena_blocks(SIGNAL, 200, channels), per_packet=7) == expected()


def test_eeg_is_found_behind_every_other_sensor_and_in_each_packet_of_a_notification():
    others = {0x34: 30, 0x35: 40, 0x36: 40, 0x47: 36, 0x53: 24, 0x88: 20, 0x98: 20}
    packets = [
        wire.athena_packet([wire.athena_block(tag, 0, b"\x11" * size), eeg])
        for (tag, size), eeg in zip(others.items(), wire.athena_blocks(SIGNAL), strict=False)
    ]
    chunks = (decoder := AthenaDecoder()).feed(b"".join(packets))
    np.testing.assert_allclose(np.hstack([chunk.samples[1] for chunk in chunks]), SIGNAL[:28], atol=0.05)
    assert decoder.battery_percent == 0x1111 / 512


@given(first=st.integers(0, 255), at=st.integers(1, 100), lost=st.integers(1, 239))
def test_lost_blocks_become_a_gap_of_their_length(first, at, lost):
    blocks = wire.athena_blocks(SIGNAL, first)
    assert placed(blocks[:at] + blocks[at + lost :]) == expected(range(at, at + lost))


@given(at=st.integers(1, 390), error=st.integers(1, 255))
def test_a_garbled_count_costs_its_own_block_and_does_not_move_the_clock(at, error):
    blocks = wire.athena_blocks(SIGNAL)
    blocks[at] = wire.athena_block(0x11, at % 256 ^ error, blocks[at][5:])
    assert placed(blocks) == expected([at])


def test_a_repeated_packet_counts_once():
    blocks = wire.athena_blocks(SIGNAL)
    assert placed(blocks[:14] + blocks[7:], per_packet=7) == expected()


@given(garbage=st.binary(max_size=60), kept=st.integers(0, 41))
def test_garbage_and_a_torn_packet_give_no_samples(garbage, kept):
    torn = wire.athena_packet(wire.athena_blocks(SIGNAL[:4]))[:kept]
    decoder = AthenaDecoder()
    decoder.feed_reply(garbage)
    assert decoder.feed(torn) == decoder.feed(garbage[:41]) == []
