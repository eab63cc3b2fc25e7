import numpy as np
import pytest
from recording_files import noise, read_whole

COUNTS = (noise(20_000) * 45).astype(int)
MICROVOLTS = COUNTS * 0.022351744


def rows(first, stop, channels=8):
    lines = []
    for n in range(first, stop):
        cells = [f"{n % 256:02X}", "800000", f"{COUNTS[n] % 2**24:06X}", *["7FFFFF"] * (channels - 2)]
        lines.append(",".join(cells + ["02A0", "FF80", "21A0"] * (n % 10 == 0)) + "\n")
    return "".join(lines)


def read(tmp_path, content, **options):
    (tmp_path / "OBCI_01.TXT").write_bytes(content.encode("latin-1"))
    return read_whole(tmp_path / "OBCI_01.TXT", **options)


@pytest.mark.parametrize(
    ("channels", "end"),
    [
        (8, ""),
        (16, "20,8000" + "\0" * 300_000),
        (8, "\xff" * 140_000),
        (8, "\n%Total time mS:\n00005F53\n%block, uS\n00000012,00000A31\n" + rows(0, 99)),
    ],
    ids=["plain", "a Daisy whose power was cut", "erased space", "an older night after the footer"],
)
def test_a_card_gives_the_electrode_that_is_in_use_in_microvolts(tmp_path, channels, end):
    source, samples = read(tmp_path, "%START AT\n00001C70\n" + rows(0, 20_000, channels) + end)
    assert (source.montage.electrodes, source.rate_hz, source.unit) == (("EXG Channel 1",), 250, "uV")
    np.testing.assert_allclose(samples[0], MICROVOLTS, rtol=1e-6)


def test_lost_rows_and_a_pause_keep_later_samples_at_their_times(tmp_path):
    pause = "%STOP AT\n00002000\n%START AT\n000027D0\n"
    _, samples = read(tmp_path, rows(0, 250) + rows(260, 500) + pause + rows(1000, 1500))
    expected = MICROVOLTS[:1500].copy()
    expected[250:260] = expected[500:1000] = np.nan
    np.testing.assert_allclose(samples[0], expected, rtol=1e-6)


def test_another_rate_comes_from_the_footer_or_from_the_user(tmp_path):
    assert read(tmp_path, rows(0, 500) + "\n%SamplingFreq:\n001F4\n%Total time mS:\n")[0].rate_hz == 500
    assert read(tmp_path, rows(0, 500), rate_hz=1000)[0].rate_hz == 1000
