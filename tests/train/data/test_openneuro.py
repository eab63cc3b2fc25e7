"""`dataset fetch boas` against a local server that lists and serves files as S3 does."""

import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

import pytest
from boas_layout import write_boas

from streamsleep.errors import StreamsleepError
from streamsleep.train.data import download

BAND = "sub-1/eeg/sub-1_task-Sleep_acq-headband_eeg.edf"
PAGE = 4


class Bucket(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        query, start = parse_qs(url.query), int(self.headers.get("Range", "bytes=0-")[6:-1])
        if query.get("list-type") == ["2"]:
            body = self.server.listing or self.page(query)
        else:
            key = unquote(url.path).removeprefix("/openneuro.org/")
            self.server.requests.append((key.removeprefix("ds005555/"), start))
            body = self.server.damage(self.server.objects[key])[start:]
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def page(self, query):
        keys = sorted(key for key in self.server.objects if key.startswith(query["prefix"][0]))
        first = int(query.get("continuation-token", ["0"])[0].removeprefix("a+/="))
        more = first + PAGE < len(keys)
        text = f"<IsTruncated>{json.dumps(more)}</IsTruncated>"
        text += f"<NextContinuationToken>a+/={first + PAGE}</NextContinuationToken>" * more
        for key in keys[first : first + PAGE]:
            content = self.server.objects[key]
            tag = "0" * 32 + "-3" if key in self.server.multipart else hashlib.md5(content).hexdigest()
            size = self.server.size or len(content)
            text += f"<Contents><Key>{key}</Key><ETag>&quot;{tag}&quot;</ETag><Size>{size}</Size></Contents>"
        return f'<ListBucketResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/">{text}</ListBucketResult>'.encode()

    def log_message(self, *_):
        pass


@pytest.fixture
def bucket(monkeypatch, tmp_path):
    monkeypatch.setattr(download, "RETRY_DELAYS_S", (0,))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    root = write_boas(tmp_path / "ds005555", [7, 9, 7])
    with ThreadingHTTPServer(("127.0.0.1", 0), Bucket) as server:
        server.objects = {path.relative_to(tmp_path).as_posix(): path.read_bytes() for path in root.rglob("*.*")}
        server.objects["ds005555/../participants.tsv"] = b"outside"
        server.requests, server.multipart, server.listing, server.size, server.damage = [], (), None, None, bytes
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def fetch(command, bucket, tmp_path):
    mirror = f"http://127.0.0.1:{bucket.server_port}/openneuro.org"
    return lambda: command("dataset", "fetch", "boas", "--mirror", mirror, "--out", tmp_path / "boas")


def test_only_the_needed_files_come_and_evaluate_takes_the_folder(command, fetch, bucket, tmp_path):
    assert "8 files" in (printed := fetch()) and "CC0" in printed
    assert [name.rpartition("-")[2] for name, _ in bucket.requests] == [
        *("dataset_description.json", "participants.tsv"),
        *["psg_events.tsv"] * 3,
        *["headband_eeg.edf"] * 3,
    ]
    results = json.loads(command("evaluate", tmp_path / "boas", "--json"))
    assert (results["nights"], list(results["subjects"])) == (3, ["boas-7", "boas-9"])


def test_a_second_run_fetches_only_the_rest_of_an_unfinished_file(fetch, bucket, tmp_path):
    fetch()
    path = tmp_path / "boas" / BAND
    whole = path.read_bytes()
    path.rename(f"{path}.part").write_bytes(whole[:1000])
    bucket.requests.clear()
    fetch()
    assert bucket.requests == [(BAND, 1000)] and path.read_bytes() == whole


def test_a_file_that_was_uploaded_in_parts_is_checked_by_its_size(fetch, bucket):
    bucket.multipart = [f"ds005555/{BAND}"]
    bucket.damage = lambda content: content[:100_000]
    with pytest.raises(StreamsleepError, match="its size is wrong"):
        fetch()
    bucket.damage = bytes
    assert "1 of them could be checked only by size" in fetch()


@pytest.mark.parametrize(
    ("fault", "value", "cause"),
    [
        ("damage", bytes.swapcase, "its checksum is wrong"),
        ("listing", b"<html><p>Sign in to the network", "no whole S3 listing"),
        ("listing", b"<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>", "no whole S3 listing"),
        ("listing", b"<ListBucketResult/>", "lists no headband recording"),
        ("size", 10**16, "Make room"),
    ],
)
def test_a_bad_answer_gets_one_line_and_leaves_no_file(fetch, bucket, tmp_path, fault, value, cause):
    setattr(bucket, fault, value)
    with pytest.raises(StreamsleepError, match=cause):
        fetch()
    assert not list((tmp_path / "boas").rglob("*.*"))
