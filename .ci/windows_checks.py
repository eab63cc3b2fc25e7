"""What `.ci/windows` checks. It runs on Linux, and types into a Windows console that Wine makes of a pty."""

import fcntl
import os
import pty
import re
import select
import struct
import sys
import tempfile
import termios
import time
import urllib.request
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

PATIENCE_S = 600  # The first command compiles the kernels.
PYTHON = "Z:" + sys.argv[1].replace("/", "\\")
PORTS = ("--port", "0", "--web-port", "0")


class Console:
    """A Windows command in a console of its own."""

    def __init__(self, *command: str) -> None:
        self._bytes, self._code = b"", None
        self._pid, self._pty = pty.fork()
        if not self._pid:
            fcntl.ioctl(0, termios.TIOCSWINSZ, struct.pack("4H", 500, 250, 0, 0))
            os.execvp("wine", ["wine", *command])

    @property
    def text(self) -> str:
        spaced = re.sub(r"\x1b\[\d*C", " ", self._bytes.decode(errors="replace"))
        return re.sub(r"\x1b\[[\d;?]*[A-Za-z]", "", spaced)

    def says(self, pattern: str) -> str:
        deadline = time.monotonic() + PATIENCE_S
        while not (found := re.search(pattern, self.text)):
            assert time.monotonic() < deadline and self._read(), f"it never said {pattern!r}"
        return found[0]

    def press_ctrl_c(self) -> None:
        os.write(self._pty, b"\x03")

    def ends(self, within_s: float = PATIENCE_S) -> None:
        deadline = time.monotonic() + within_s
        while self._read():
            assert time.monotonic() < deadline, "it did not end"
        assert self._code == 0, f"its exit code is {self._code}"
        assert "Traceback" not in self.text

    def close(self) -> None:
        if self._code is None:
            os.kill(self._pid, 9)
        os.close(self._pty)

    def _read(self) -> bool:
        """False once the command has ended and all is read."""
        if select.select([self._pty], [], [], 0.5)[0]:
            with suppress(OSError):
                self._bytes += os.read(self._pty, 1 << 16)
                return True
        if self._code is None and (ended := os.waitpid(self._pid, os.WNOHANG))[0]:
            self._code = os.waitstatus_to_exitcode(ended[1])
        return self._code is None


def streamsleep(*arguments: str, redirection: str = "") -> AbstractContextManager[Console]:
    command = [PYTHON, "-m", "streamsleep", *arguments]
    return console_of(*["cmd", "/c", f"{' '.join(command)} {redirection}"] if redirection else command)


@contextmanager
def console_of(*command: str) -> Iterator[Console]:
    console = Console(*command)
    try:
        yield console
    except AssertionError:
        print(console.text[-4000:])
        raise
    finally:
        console.close()


def demo_scores_a_night_and_its_notices_outlive_nul() -> None:
    with streamsleep("demo", "--speed", "max", "--store", "nights", *PORTS, redirection=">NUL") as demo:
        demo.says("the night is over")
        demo.ends(60)


def score_reads_an_exported_night() -> None:
    with streamsleep("nights", "export", "last", "--store", "nights", "--out", "night.edf") as export:
        export.ends()
    with streamsleep("score", "night.edf", "--out", "stages.csv") as score:
        score.ends()
    assert Path("stages.csv").read_text().count("N2") > 20


def view_serves_its_page_and_stops_at_ctrl_c() -> None:
    with streamsleep("view", "--store", "nights", "--web-port", "0") as view:
        view.says("ready")
        port = view.says(r"(?<=http://127\.0\.0\.1:)\d+|(?<=http://localhost:)\d+")
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{port}/", timeout=60) as page:
            assert b"streamsleep" in page.read()
        time.sleep(2)  # So that nothing but the key can wake its loop.
        view.press_ctrl_c()
        view.ends(20)


def run_scores_an_lsl_stream_and_stops_at_ctrl_c() -> None:
    with (
        streamsleep("bridge", "brainflow", "--board", "synthetic", "--to", "lsl") as bridge,
        streamsleep("run", "--lsl-stream", "Headband", "--no-store", "--json", *PORTS) as run,
    ):
        run.says('"epoch":0')
        for console in (run, bridge):
            console.press_ctrl_c()
            console.ends(30)


def tonight_hears_its_bridge_and_ends_with_a_report() -> None:
    options = ("--headband", "brainflow", "--board", "synthetic", "--store", "nights", "--settings", "settings.toml")
    with streamsleep("tonight", *options, "--json", *PORTS) as tonight:
        tonight.says('"epoch":0')
        tonight.press_ctrl_c()
        tonight.says("The report is")
        tonight.ends(60)
        assert "the bridge stopped" not in tonight.text
    assert list(Path("nights/reports").glob("*.html"))


def a_bridge_stops_when_its_parents_pipe_closes() -> None:
    parent = """if True:
        import subprocess as s, sys
        arguments = "-m streamsleep.tonight.child bridge brainflow --board synthetic --to pipe".split()
        bridge = s.Popen([sys.executable, *arguments], stdin=s.PIPE, stdout=s.PIPE)
        bridge.stdout.readline()
        bridge.communicate(timeout=60)  # Which closes the pipe.
        sys.exit(bridge.returncode)
    """
    with console_of(PYTHON, "-c", parent) as console:
        console.ends()


def main() -> int:
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for check in (
            demo_scores_a_night_and_its_notices_outlive_nul,
            score_reads_an_exported_night,
            view_serves_its_page_and_stops_at_ctrl_c,
            run_scores_an_lsl_stream_and_stops_at_ctrl_c,
            tonight_hears_its_bridge_and_ends_with_a_report,
            a_bridge_stops_when_its_parents_pipe_closes,
        ):
            try:
                check()
                print(f"ok      {check.__name__}", flush=True)
            except AssertionError as error:
                failures += 1
                print(f"FAILED  {check.__name__}: {error}", flush=True)
    return failures


if __name__ == "__main__":
    sys.exit(main())
