import subprocess
from pathlib import Path

import numpy as np
from servers import system_program

import firmware_bridge
from streamsleep.messages.packet import decode_packet

PROGRAM = r"""
#include <stdio.h>
#include "streamsleep_packet.h"

static uint8_t packet[STREAMSLEEP_PACKET_BYTES(5, 2, 2, 4)];

static void show(size_t size) {
    for (size_t i = 0; i < size; i++) printf("%02x", packet[i]);
    puts("");
}

int main(void) {
    const float floats[] = {1.5f, -2.5f, 3.0f, -4.0f};
    const int16_t shorts[] = {-32768, 32767, -1, 256};
    const int32_t longs[] = {-8388608, 8388607, -1, 65536};
    streamsleep_stream stream = {"night", 250.5, 2, STREAMSLEEP_MILLIVOLTS, 0.5f, 5000000000ull};
    show(streamsleep_write_float(&stream, packet, sizeof packet, floats, 2));
    show(streamsleep_write_int16(&stream, packet, sizeof packet, shorts, 2));
    show(streamsleep_write_int32(&stream, packet, sizeof packet - 1, longs, 2));
    show(streamsleep_write_int32(&stream, packet, sizeof packet, longs, 0xffffffffu));
    show(streamsleep_write_int32(&stream, packet, sizeof packet, longs, 2));
    show(streamsleep_write_end(&stream, packet, sizeof packet));
    return 0;
}
"""


def test_packets_written_in_c99_decode_in_python(tmp_path):
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Werror", "-O2"]
    folder = Path(firmware_bridge.__file__).parent / "c"
    compile_ = [system_program("gcc"), *flags, f"-I{folder}", "-xc", "-", "-o", tmp_path / "writer"]
    subprocess.run(compile_, input=PROGRAM, text=True, check=True)
    lines = subprocess.check_output([tmp_path / "writer"], text=True).splitlines()

    assert lines[2:4] == ["", ""], "what does not fit is not written"
    *packets, last = [decode_packet(bytes.fromhex(line)) for line in lines if line]
    written = ([[1.5, 3], [-2.5, -4]], [[-32768, -1], [32767, 256]], [[-8388608, -1], [8388607, 65536]])
    for number, (packet, samples) in enumerate(zip(packets, written, strict=True)):
        chunk = packet.chunk
        assert (packet.session, packet.end, chunk.rate_hz, chunk.unit) == ("night", False, 250.5, "mV")
        assert chunk.index == 5_000_000_000 + 2 * number
        np.testing.assert_array_equal(chunk.samples, 0.5 * np.array(samples))
    assert (last.end, last.chunk.index, last.chunk.samples.size) == (True, 5_000_000_006, 0)


def test_the_esp32_sketch_builds_against_stand_ins_and_publishes_samples_at_its_rate(tmp_path):
    folder, stand_ins = Path(firmware_bridge.__file__).parent / "c", Path(__file__).parent / "esp32_stand_ins"
    flags = ["-std=gnu++2b", "-Wall", "-Wextra", "-Werror", f"-I{folder}", f"-I{stand_ins}", "-include", "Arduino.h"]
    sketch = folder / "esp32" / "esp32.ino"
    subprocess.run([system_program("g++"), *flags, "-xc++", sketch, "-o", tmp_path / "sketch"], check=True)
    lines = [line.split() for line in subprocess.check_output([tmp_path / "sketch"], text=True).splitlines()]

    assert [line[:3] for line in lines] == [["streamsleep/v1/esp32/eeg", "1", "0"]] * 5
    packets = [decode_packet(bytes.fromhex(line[3])) for line in lines]
    assert {(packet.session, packet.chunk.rate_hz, packet.chunk.unit) for packet in packets} == {
        ("00c0ffee", 250, "uV")
    }
    assert [packet.chunk.index for packet in packets] == [0, 50, 100, 150, 200]
    millivolts = np.hstack([packet.chunk.samples[0] for packet in packets]) * 2000 / 1000
    np.testing.assert_array_equal(millivolts, 4 * np.arange(1, 251))
