"""Downloading Sleep-EDF and UCDDB from PhysioNet, with resume and checksums."""

import hashlib
import http.client
import logging
import re
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from urllib.parse import urlsplit

from streamsleep.errors import StreamsleepError

logger = logging.getLogger(__name__)

_SLEEP_EDF_FILE = r"\d[A-Z0-9]{2}-(PSG|Hypnogram)\.edf"
# Project folder, and the files in its checksum list that we want. The list is the server's
# word, so these patterns are also what keeps a name from leading out of the folder.
_CORPORA = {
    "sleep-edf-20": ("sleep-edfx/1.0.0", rf"sleep-cassette/SC4[01]\d{_SLEEP_EDF_FILE}"),
    "sleep-edf-78": ("sleep-edfx/1.0.0", rf"sleep-cassette/SC4\d\d{_SLEEP_EDF_FILE}"),
    "sleep-edf-telemetry": ("sleep-edfx/1.0.0", rf"sleep-telemetry/ST7\d\d{_SLEEP_EDF_FILE}"),
    "ucddb": ("ucddb/1.0.0", r"ucddb\d{3}(\.rec|_stage\.txt)"),
}
_CHECKSUM_LINE = re.compile(r"([0-9a-f]{64}) [ *]?(?:\./)?(\S+)")
_LONGEST_LIST_BYTES = 1 << 22
_BLOCK_BYTES = 1 << 16
_TIMEOUT_S = 30
_RETRY_DELAYS_S = (0.0, 1.0, 5.0)
_NETWORK_ERRORS = (urllib.error.URLError, http.client.HTTPException, ConnectionError, TimeoutError)


def fetch_corpus(
    corpus: str, folder: Path, mirror: str, progress: Callable[[str, float], None], *, overwrite: bool = False
) -> list[Path]:
    """Bring a corpus's recordings and hypnograms into `folder`; files that are there and right stay."""
    if urlsplit(mirror).scheme not in ("http", "https"):
        raise StreamsleepError(f"--mirror {mirror} is no web address. Start it with https://.")
    project, pattern = _CORPORA[corpus]
    base = f"{mirror.rstrip('/')}/{project}"
    checksums = {name: digest for name, digest in _checksums(base).items() if re.fullmatch(pattern, name)}
    if not checksums:
        raise StreamsleepError(f"{base}/SHA256SUMS.txt lists no file of {corpus}. Check --mirror.")
    # Hypnograms first, so that an interrupted download leaves whole nights to train on.
    names = sorted(checksums, key=lambda name: (name.endswith(("-PSG.edf", ".rec")), name))
    wanted = [name for name in names if not ((folder / name).is_file() and _sha256(folder / name) == checksums[name])]
    if not overwrite and (differing := [folder / name for name in wanted if (folder / name).exists()]):
        raise StreamsleepError(
            f"{differing[0]} differs from PhysioNet's file of that name. "
            "Move it away if it is yours, or give --overwrite to fetch it again."
        )
    for position, name in enumerate(wanted):
        path = folder / name

        def show(done: float, position: int = position, path: Path = path) -> None:
            progress(path.name, (position + done) / len(wanted))

        _download(f"{base}/{name}", path, checksums[name], show)
        logger.info("fetched %s (%d of %d)", path.name, position + 1, len(wanted))
    return [folder / name for name in names]


def _checksums(base: str) -> dict[str, str]:
    url = f"{base}/SHA256SUMS.txt"
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_S) as response:
            text = response.read(_LONGEST_LIST_BYTES).decode(errors="replace")
    except _NETWORK_ERRORS as error:
        raise StreamsleepError(f"cannot fetch {url}: {_reason(error)}. Check the network, or use --mirror.") from error
    return {name: digest for digest, name in _CHECKSUM_LINE.findall(text)}


def _download(url: str, path: Path, digest: str, show: Callable[[float], None]) -> None:
    """Only a file with the right checksum gets its name. Attempts that bring new bytes are not counted."""
    path.parent.mkdir(parents=True, exist_ok=True)
    part = path.with_name(f"{path.name}.part")
    delays_s = iter(_RETRY_DELAYS_S)
    furthest = 0
    while True:
        try:
            _append_rest(url, part, show)
            if _sha256(part) == digest:
                part.replace(path)
                return
            part.unlink()
            problem = "its checksum is wrong"
        except _NETWORK_ERRORS as error:
            problem = _reason(error)
            if part.exists() and part.stat().st_size > furthest:
                furthest = part.stat().st_size
                continue
        if (delay_s := next(delays_s, None)) is None:
            raise StreamsleepError(f"cannot fetch {url}: {problem}. Run the command again; it resumes.")
        time.sleep(delay_s)


def _append_rest(url: str, part: Path, show: Callable[[float], None]) -> None:
    have = part.stat().st_size if part.exists() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    try:
        response = urllib.request.urlopen(request, timeout=_TIMEOUT_S)
    except urllib.error.HTTPError as error:
        error.close()
        if have and error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return  # nothing is left to fetch; the checksum decides
        raise
    resumed = response.status == HTTPStatus.PARTIAL_CONTENT
    with response, part.open("ab" if resumed else "wb") as file:
        size = file.tell() + (response.length or 0)
        while block := response.read(_BLOCK_BYTES):
            file.write(block)
            show(file.tell() / max(size, file.tell()))
        if file.tell() < size:
            raise ConnectionError("the connection broke")


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _reason(error: Exception) -> str:
    if isinstance(error, urllib.error.HTTPError):
        return f"the server answers {error.code}"
    return str(getattr(error, "reason", error))
