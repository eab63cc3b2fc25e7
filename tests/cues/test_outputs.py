import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from streamsleep.cues.audio.outputs import find_output, list_outputs

APIS = ("MME", "Windows DirectSound", "Windows WASAPI")
NAMES = ("Speakers (Realtek High Definition Audio)", "Headphones (JBL Go 3)", "Headphones (Shokz)")
WINDOWS = SimpleNamespace(
    PortAudioError=RuntimeError,
    query_hostapis=lambda number: {"name": APIS[number]},
    query_devices=lambda: [
        *(
            {"name": name[: 99 if api else 31], "hostapi": api, "max_output_channels": 2}
            for api in range(3)
            for name in NAMES
        ),
        {"name": "Microphone (JBL Go 3)", "hostapi": 0, "max_output_channels": 0},
    ],
)
RECONNECTING = """
import os
from pathlib import Path
import numpy as np
from streamsleep import StreamsleepError
from streamsleep.cues.audio.speaker import Speaker

try:
    Speaker("pillow")
except StreamsleepError as error:
    print(error)
settings = Path(os.environ["ALSA_CONFIG_PATH"])
settings.with_name("new").write_text(settings.read_text() + "pcm.pillow { type null }")
settings.with_name("new").replace(settings)
print((speaker := Speaker("pillow")).name)
speaker.close()
speaker.reopen_if_gone()
print(speaker.play(np.zeros(9), 0, None) is not None)
speaker.close()
"""


@pytest.mark.parametrize(
    ("wanted", "number"),
    [("jbl", 1), ("JBL wasapi", 7), (NAMES[0], 0), ("Definition Audio", 3), ("5", 5), (None, None)],
)
def test_a_speaker_that_windows_lists_three_times_is_one_speaker(wanted, number):
    assert find_output(WINDOWS, wanted) == number


@pytest.mark.parametrize("wanted", ["headphones", "microphone"])
def test_words_that_fit_two_speakers_or_none_choose_nothing(wanted):
    with pytest.raises(ValueError):
        find_output(WINDOWS, wanted)
    assert list_outputs(WINDOWS).count(NAMES[1]) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="needs ALSA")
def test_a_speaker_that_connects_after_portaudio_has_started_is_found(tmp_path):
    try:
        import sounddevice  # noqa: F401
    except (ImportError, OSError):
        pytest.skip("needs the extra `sound`, and PortAudio")
    (settings := tmp_path / "alsa.conf").write_text("pcm.!default { type null }\n")
    variables = os.environ | {"ALSA_CONFIG_PATH": str(settings)}
    done = subprocess.run([sys.executable, "-c", RECONNECTING], env=variables, capture_output=True, text=True)
    refusal, name, plays = done.stdout.splitlines()
    assert "cannot open the speaker pillow" in refusal and (name, plays) == ("pillow", "True")
    assert "ALSA" not in done.stderr
