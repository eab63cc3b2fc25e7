import os
import pty
import re
import subprocess
import sys

from live_runs import eeg, write_edf


def on_a_terminal(*arguments):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "streamsleep", *map(str, arguments)]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "PYTHONUTF8": "1"}
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment) as process:
        os.close(theirs)
        shown = b""
        try:
            while piece := os.read(ours, 65536):
                shown += piece
        except OSError:  # How Linux says that the other end has closed.
            pass
    os.close(ours)
    assert process.returncode == 0
    return re.sub(r"\x1b\[[0-9;?]*\w", "", shown.decode())


def test_the_live_view_shows_stage_confidence_signal_and_hypnogram(tmp_path):
    recording = write_edf(tmp_path / "[red]night.edf", eeg(24))
    shown = on_a_terminal("demo", recording, "--speed", "max", "--no-web", "--port", 0)
    assert "recording · [red]night.edf" in shown
    assert re.search(r"(W|N1|N2|N3|REM) +confidence \d+% +signal ok +epoch 23", shown)
    assert re.search(r"N2 +█", shown)
    assert "of 0 h 12 min" in shown


def test_ctrl_c_is_not_echoed_into_the_live_view_and_the_keyboard_works_again_afterwards():
    ours, theirs = pty.openpty()
    script = (
        "import fcntl, signal, termios, time; fcntl.ioctl(0, termios.TIOCSCTTY)\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # A background job inherits it as ignored.
        "from streamsleep.publish.live_view import LiveView\n"
        "try:\n"
        "    with LiveView('').drawing(): print('ready'); time.sleep(60)\n"
        "except KeyboardInterrupt: print('echo', bool(termios.tcgetattr(0)[3] & termios.ECHO))"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdin=theirs, stdout=theirs, start_new_session=True):
        shown = b""
        while b"ready" not in shown:
            shown += os.read(ours, 65536)
        os.write(ours, b"\x03")
        while b"echo " not in shown or not shown.endswith(b"\n"):
            shown += os.read(ours, 65536)
    os.close(ours)
    os.close(theirs)
    assert b"^C" not in shown
    assert b"echo True" in shown


def test_score_shows_progress_to_a_person_and_writes_the_documented_columns(tmp_path):
    shown = on_a_terminal("score", write_edf(tmp_path / "night.edf", eeg(3)), "--out", tmp_path / "night.csv")
    assert "100%" in shown
    header, *rows = (tmp_path / "night.csv").read_text().splitlines()
    assert header == "epoch,onset_s,stage,provisional,confidence,p_W,p_N1,p_N2,p_N3,p_REM,quality,channel"
    assert [row.split(",")[:2] for row in rows] == [["0", "0"], ["1", "30"], ["2", "60"]]


def test_help_loads_nothing_heavy():
    script = (
        "import sys; from streamsleep.cli.main import build_app; build_app()\n"
        "assert not {'numpy', 'numba', 'onnxruntime', 'torch', 'aiohttp', 'asyncio'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
