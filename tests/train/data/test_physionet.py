"""`dataset fetch` against a local server with PhysioNet's layout."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from streamsleep.errors import StreamsleepError
from streamsleep.train.data import download

PSG = "sleep-cassette/SC4001E0-PSG.edf"
FILES = {
    "sleep-edfx/1.0.0": [
        "RECORDS",
        PSG,
        "sleep-cassette/SC4001EC-Hypnogram.edf",
        "sleep-cassette/SC4261F0-PSG.edf",
        "sleep-cassette/SC4261FM-Hypnogram.edf",
        "sleep-cassette/../../SC4001E0-PSG.edf",
        "sleep-telemetry/ST7011J0-PSG.edf",
        "sleep-telemetry/ST7011JP-Hypnogram.edf",
    ],
    "ucddb/1.0.0": ["ucddb002.rec", "ucddb002_lifecard.edf", "ucddb002_respevt.txt", "ucddb002_stage.txt"],
}


def content(name):
    return hashlib.shake_128(name.encode()).digest(100_000)


class PhysioNet(BaseHTTPRequestHandler):
    def do_GET(self):
        _, _, project, version, name = self.path.split("/", 4)
        names, faults = FILES.get(f"{project}/{version}"), self.server.faults
        if names is None:
            return self.send_error(404)
        if name == "SHA256SUMS.txt":
            body, faults = "".join(f"{hashlib.sha256(content(n)).hexdigest()} {n}\n" for n in names).encode(), ()
        else:
            body = bytes(100_000) if "corrupts" in faults else content(name)
        start = 0 if "ignores ranges" in faults else int(self.headers.get("Range", "bytes=0-")[6:-1])
        self.server.requests.append((name, start))
        if start >= len(body):
            return self.send_error(416)
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(body) - start))
        self.end_headers()
        self.wfile.write(body[start : start + 15_000] if "breaks" in faults else body[start:])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(download, "RETRY_DELAYS_S", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), PhysioNet) as server:
        server.faults, server.requests, server.url = (), [], f"http://127.0.0.1:{server.server_port}/files"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def fetch(command, server, tmp_path):
    return lambda *arguments: command("dataset", "fetch", *arguments, "--mirror", server.url, "--out", tmp_path / "d")


@pytest.mark.parametrize(
    ("arguments", "stems"),
    [
        (["sleep-edf"], "SC4001E0-PSG SC4001EC-Hypnogram"),
        (["sleep-edf", "--subset", "78"], "SC4001E0-PSG SC4001EC-Hypnogram SC4261F0-PSG SC4261FM-Hypnogram"),
        (["sleep-edf", "--subset", "telemetry"], "ST7011J0-PSG ST7011JP-Hypnogram"),
        (["ucddb"], "ucddb002 ucddb002_stage"),
    ],
)
def test_a_subset_brings_its_recordings_and_hypnograms_and_nothing_else(fetch, tmp_path, arguments, stems):
    assert "ODC-By" in fetch(*arguments)
    files = sorted(path for path in tmp_path.rglob("*") if path.is_file())
    assert [path.stem for path in files] == stems.split()
    assert all(path.read_bytes() == content(path.relative_to(tmp_path / "d").as_posix()) for path in files)


def test_a_second_run_fetches_only_a_file_that_differs_and_only_when_asked(fetch, server, tmp_path):
    fetch("sleep-edf")
    (tmp_path / "d" / PSG).write_bytes(b"oops")
    with pytest.raises(StreamsleepError, match=r"differs.*--overwrite"):
        fetch("sleep-edf")
    assert (tmp_path / "d" / PSG).read_bytes() == b"oops"
    server.requests.clear()
    fetch("sleep-edf", "--overwrite")
    assert server.requests == [("SHA256SUMS.txt", 0), (PSG, 0)]


@pytest.mark.parametrize(
    ("part", "faults", "starts"),
    [
        (content(PSG)[:40_000], (), [40_000]),
        (content(PSG), (), [100_000]),
        (b"x" * 40_000, (), [40_000, 0]),
        (content(PSG)[:40_000], ("ignores ranges",), [0]),
        (b"", ("breaks",), list(range(0, 100_000, 15_000))),
    ],
    ids=["partial", "complete", "wrong", "no ranges", "breaking connection"],
)
def test_a_download_goes_on_from_where_it_stopped(fetch, server, tmp_path, part, faults, starts):
    path = tmp_path / "d" / PSG
    path.parent.mkdir(parents=True)
    path.with_suffix(".edf.part").write_bytes(part)
    server.faults = faults
    fetch("sleep-edf")
    assert path.read_bytes() == content(PSG)
    assert [start for name, start in server.requests if name == PSG] == starts


def test_a_file_with_the_wrong_checksum_is_never_kept(fetch, server, tmp_path):
    server.faults = ("corrupts",)
    with pytest.raises(StreamsleepError, match=r"ucddb002_stage\.txt: its checksum is wrong"):
        fetch("ucddb")
    assert not list((tmp_path / "d").iterdir())


def test_a_server_that_is_down_or_has_no_such_data_gets_one_line(command, server, free_port, tmp_path):
    for mirror, cause in ((f"{server.url}/else", "answers 404"), (f"http://127.0.0.1:{free_port}", "refused")):
        with pytest.raises(StreamsleepError, match=cause):
            command("dataset", "fetch", "ucddb", "--mirror", mirror, "--out", tmp_path)
