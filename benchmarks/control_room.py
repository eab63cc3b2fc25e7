"""What the control room costs the browser and the scorer, while 16 channels at 256 Hz come in real time."""

import argparse
import os
import shutil
import tempfile
import threading
import time
from pathlib import Path

import edfio
import numpy as np
import psutil
from playwright.sync_api import Page, sync_playwright
from scipy.signal import resample_poly

from benchmarks import rig  # noqa: F401 (It lets the tests' modules be imported.)
from streamsleep.messages.packet import Packet, encode_binary
from streamsleep.stream.chunk import Chunk
from streamsleep.transport.tokens import load_tokens

# isort: split
from live_runs import Client, Command
from servers import unused_port

RATE_HZ, PACKET, HEAD_START = 256, 12, 310 * 256
CHANNELS = ("C3-A2", *"F3 F4 C4 Cz P3 P4 Pz O1 O2 T7 T8 Fz".split(), "EOG left", "EOG right", "EMG chin")  # noqa: SIM905
RULES = '[[rule]]\nname = "slow waves"\non = "slow_wave"\nsound = "pink"\nsham = 0.5\n'
FRAMES = """seconds => new Promise((done) => {
  const times = [];
  const next = (ms) => (times.push(ms), ms - times[0] < 1000 * seconds ? requestAnimationFrame(next) : done(times));
  requestAnimationFrame(next);
})"""


def deep_sleep(data: Path) -> np.ndarray:
    """[channels, n]: one real channel, shifted in time for each of the others."""
    samples = edfio.read_edf(data / "ucddb" / "nights" / "ucddb022.edf").signals[0].data[530 * 3840 : 590 * 3840]
    samples = resample_poly(samples - samples.mean(), 2, 1)
    return np.array([np.roll(samples, -997 * row) for row in range(len(CHANNELS))], np.float32)


def send(client: Client, samples: np.ndarray, stop: threading.Event) -> None:
    def packet(first: int, count: int) -> bytes:
        chunk = Chunk(samples[:, first : first + count], RATE_HZ, first, "uV")
        return encode_binary(Packet("nap", chunk, channels=CHANNELS))

    client.publish("band", [packet(first, RATE_HZ) for first in range(0, HEAD_START, RATE_HZ)])
    began = time.monotonic()
    for first in range(HEAD_START, samples.shape[1], PACKET):
        if stop.wait(began + (first + PACKET - HEAD_START) / RATE_HZ - time.monotonic()):
            return
        client.publish("band", [packet(first, PACKET)])


def _cpu_s(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes if process.is_running())


def measure(page: Page, scorer: psutil.Process, seconds: float) -> str:
    browser = page.context.new_cdp_session(page)
    browser.send("Performance.enable", {"timeDomain": "threadTicks"})

    chromium = [each for each in psutil.Process().children(recursive=True) if "chrom" in each.name()]

    def used_s() -> np.ndarray:
        metrics = {each["name"]: each["value"] for each in browser.send("Performance.getMetrics")["metrics"]}
        return np.array([metrics["TaskDuration"], metrics["ScriptDuration"], _cpu_s([scorer]), _cpu_s(chromium)])

    before, gaps_ms = used_s(), np.diff(page.evaluate(FRAMES, seconds))
    task_s, script_s, scorer_s, browser_s = used_s() - before
    return (
        f"{len(gaps_ms) / seconds:.0f} frames a second, 99% within {np.percentile(gaps_ms, 99):.0f} ms; "
        f"a frame takes {1000 * task_s / len(gaps_ms):.1f} ms of the page's thread, "
        f"{1000 * script_s / len(gaps_ms):.1f} ms of it script, "
        f"and {1000 * browser_s / len(gaps_ms):.1f} ms of the whole browser; "
        f"the scorer takes {scorer_s / seconds:.1%} of a core"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--picture", type=Path, help="save a picture of the page")
    arguments, stop = parser.parse_args(), threading.Event()
    samples, port, web_port = deep_sleep(Path(os.environ["STREAMSLEEP_TEST_DATA"])), unused_port(), unused_port()
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        os.environ.update(XDG_DATA_HOME=folder, STREAMSLEEP_STORE=folder)
        (rules := Path(folder, "rules.toml")).write_text(RULES)
        options = ["--port", port, "--web-port", web_port, "--rules", rules, "--speaker", "none", "--channel", "C3-A2"]
        with Command("run", "--mqtt", "--events", *options).says("ready") as run, Client(port, listen=False) as client:
            threading.Thread(target=send, args=(client, samples, stop), daemon=True).start()
            flags = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
            page, scorer = browser.new_page(viewport={"width": 1366, "height": 768}), psutil.Process(run.process.pid)
            page.wait_for_timeout(10_000)
            print("closed:", measure(page, scorer, arguments.seconds))
            page.goto(f"http://127.0.0.1:{web_port}/control.html#token={load_tokens().control}")
            page.wait_for_selector("#channels li")
            for span_s in (10, 30):
                page.select_option("#span", str(span_s))
                print(f"{span_s} s:", measure(page, scorer, arguments.seconds))
            if arguments.picture:
                page.screenshot(path=arguments.picture)
            stop.set()


if __name__ == "__main__":
    main()
