"""Sets `examples/browser` up as its readers do, and opens it in Chromium."""

import os
import shutil
import subprocess
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from servers import system_program

EXAMPLE = Path(__file__).parents[1] / "examples" / "browser"
FLAGS = ["--disable-gpu", "--no-first-run", "--disable-background-networking", "--disable-component-update"]

# Pushes little-endian float32 in packets, without waiting for the answers, as a Bluetooth callback would.
PUSH = """async (name) => {
  const { InferenceSession } = await import("onnxruntime-web"), { Scorer } = await import("./scorer.js");
  const scorer = new Scorer(await InferenceSession.create("scorer.onnx"));
  const samples = new Float32Array(await (await fetch(name)).arrayBuffer()), answers = [];
  for (let at = 0; at < samples.length; at += 1000) answers.push(scorer.push(samples.subarray(at, at + 1000)));
  const labels = (await Promise.all(answers)).flat();
  return { labels, stages: scorer.stages, final: scorer.final };
}"""


class _Files(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


def install(folder):
    shutil.copytree(EXAMPLE, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("node_modules", "scorer.[ov]*"))
    command = [system_program("npm"), "install", "--no-audit", "--no-fund", "--ignore-scripts", "--prefer-offline"]
    installing = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if installing.returncode and not os.environ.get("CI"):
        pytest.skip("npm cannot install onnxruntime-web here")
    assert installing.returncode == 0, installing.stderr


@contextmanager
def opened(folder):
    """The page, once it is ready for samples."""
    sync_api = pytest.importorskip("playwright.sync_api")
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(_Files, directory=folder))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        with sync_api.sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=system_program("chromium"), args=FLAGS)
            page, errors = browser.new_page(viewport={"width": 390, "height": 640}), []
            page.set_default_timeout(120_000)
            page.on("pageerror", lambda error: errors.append(error))
            page.goto(f"http://127.0.0.1:{server.server_port}/")
            assert status(page).startswith("Ready")
            yield page
            assert not errors
    finally:
        server.shutdown()
        server.server_close()


def status(page):
    """What the page says once its work is done."""
    page.wait_for_function("!/^(Loading|Working)/.test(document.getElementById('status').textContent)")
    return page.inner_text("#status")


def push(page, folder, samples):
    samples.astype("<f4").tofile(folder / "samples.f32")
    return page.evaluate(PUSH, "samples.f32")
