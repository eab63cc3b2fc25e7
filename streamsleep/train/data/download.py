"""Downloading the files that an archive lists, with resume and checksums."""

import hashlib
import http.client
import logging
import shutil
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from urllib.parse import urlsplit

from streamsleep.errors import StreamsleepError

logger = logging.getLogger(__name__)

RETRY_DELAYS_S = (0.0, 1.0, 5.0)
_LONGEST_LIST_BYTES = 1 << 22
_BLOCK_BYTES = 1 << 16
_TIMEOUT_S = 30
_NETWORK_ERRORS = (urllib.error.URLError, http.client.HTTPException, ConnectionError, TimeoutError)


@dataclass(frozen=True)
class RemoteFile:
    """A file in an archive's listing, which gives its digest, its size or both. `name` is its path in our folder."""

    name: str
    url: str
    algorithm: str
    digest: str | None
    size_bytes: int | None = None

    def matches(self, path: Path) -> bool:
        if not path.is_file() or self.size_bytes not in (None, path.stat().st_size):
            return False
        if self.digest is None:
            return True
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, lambda: hashlib.new(self.algorithm, usedforsecurity=False))
        return digest.hexdigest() == self.digest


def read_listing(url: str) -> bytes:
    if urlsplit(url).scheme not in ("http", "https"):
        raise StreamsleepError(f"{url} is no web address. Start --mirror with https://.")
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_S) as response:
            return bytes(response.read(_LONGEST_LIST_BYTES))
    except _NETWORK_ERRORS as error:
        raise StreamsleepError(f"cannot fetch {url}: {_reason(error)}. Check the network, or use --mirror.") from error


def fetch_files(
    files: Sequence[RemoteFile], folder: Path, progress: Callable[[str, float], None], *, overwrite: bool = False
) -> None:
    """Bring the files into `folder`; those that are there and right stay."""
    wanted = []
    for position, file in enumerate(files):
        progress("checking", position / len(files))
        if not file.matches(folder / file.name):
            wanted.append(file)
    if not overwrite and (differing := [folder / file.name for file in wanted if (folder / file.name).exists()]):
        raise StreamsleepError(
            f"{differing[0]} differs from the archive's file of that name. "
            "Move it away if it is yours, or give --overwrite to fetch it again."
        )
    _check_room(wanted, folder)
    # Recordings last, so that an interrupted download leaves whole nights to train on.
    wanted.sort(key=lambda file: (file.name.endswith(("-PSG.edf", ".rec", "_eeg.edf")), file.name))
    total, before = sum(file.size_bytes or 1 for file in wanted), 0
    for position, file in enumerate(wanted):
        path, weight = folder / file.name, file.size_bytes or 1

        def show(done: float, before: int = before, weight: int = weight, path: Path = path) -> None:
            progress(path.name, (before + done * weight) / total)

        _download(file, path, show)
        before += weight
        logger.info("fetched %s (%d of %d)", path.name, position + 1, len(wanted))


def _check_room(wanted: Sequence[RemoteFile], folder: Path) -> None:
    begun = [part for file in wanted if (part := _part_of(folder / file.name)).is_file()]
    needed = sum(file.size_bytes or 0 for file in wanted) - sum(part.stat().st_size for part in begun)
    free = shutil.disk_usage(next(path for path in (folder, *folder.absolute().parents) if path.exists())).free
    if needed > free:
        raise StreamsleepError(
            f"the download needs {needed / 1e9:,.1f} GB, and {folder} has room for {free / 1e9:,.1f} GB. "
            "Make room, or choose another --out."
        )


def _part_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.part")


def _download(file: RemoteFile, path: Path, show: Callable[[float], None]) -> None:
    """Only a file that matches the listing gets its name. Attempts that bring new bytes are not counted."""
    path.parent.mkdir(parents=True, exist_ok=True)
    part = _part_of(path)
    delays_s = iter(RETRY_DELAYS_S)
    furthest = 0
    while True:
        try:
            _append_rest(file.url, part, show)
            if file.matches(part):
                part.replace(path)
                return
            part.unlink()
            problem = f"its {'checksum' if file.digest else 'size'} is wrong"
        except _NETWORK_ERRORS as error:
            problem = _reason(error)
            if part.exists() and part.stat().st_size > furthest:
                furthest = part.stat().st_size
                continue
        if (delay_s := next(delays_s, None)) is None:
            raise StreamsleepError(f"cannot fetch {file.url}: {problem}. Run the command again; it resumes.")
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


def _reason(error: Exception) -> str:
    if isinstance(error, urllib.error.HTTPError):
        return f"the server answers {error.code}"
    return str(getattr(error, "reason", error))
