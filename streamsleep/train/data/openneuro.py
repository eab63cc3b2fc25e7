"""Lists the files of Bitbrain Open Access Sleep in OpenNeuro's public bucket, with S3's ListObjectsV2."""

import re
from collections.abc import Iterator
from urllib.parse import quote, urlencode
from xml.etree import ElementTree

from streamsleep.errors import StreamsleepError
from streamsleep.train.data.bids import BOAS_ACCESSION
from streamsleep.train.data.download import RemoteFile, read_listing

_BUCKET = "https://s3.amazonaws.com/openneuro.org"
# The listing is the server's word, so this pattern is also what keeps a name from leading out of the folder.
_NEEDED = re.compile(
    r"dataset_description\.json|participants\.tsv"
    r"|(sub-\d+)/eeg/\1_task-Sleep_acq-(headband_eeg\.edf|psg_events\.tsv)"
)
# The ETag of a file that was uploaded in parts ends in their count, and is no digest of the file.
_MD5_ETAG = re.compile(r'"?([0-9a-f]{32})"?')
_MOST_PAGES = 1000


def list_boas(mirror: str | None) -> list[RemoteFile]:
    """The headband's recordings, the experts' stages, and who slept. The PSG's signals are not needed."""
    bucket, prefix = (mirror or _BUCKET).rstrip("/"), f"{BOAS_ACCESSION}/"
    files = {}
    for entry in _objects(bucket, prefix):
        key, size = entry.findtext("{*}Key", ""), entry.findtext("{*}Size", "")
        if _NEEDED.fullmatch(name := key.removeprefix(prefix)) and re.fullmatch(r"[0-9]{1,18}", size):
            md5 = _MD5_ETAG.fullmatch(entry.findtext("{*}ETag", ""))
            files[name] = RemoteFile(name, f"{bucket}/{quote(key)}", "md5", md5[1] if md5 else None, int(size))
    stages = [name.replace("headband_eeg.edf", "psg_events.tsv") for name in files if name.endswith(".edf")]
    if not stages:
        raise StreamsleepError(f"{bucket} lists no headband recording of {BOAS_ACCESSION}. Check --mirror.")
    if missing := [name for name in ("participants.tsv", *stages) if name not in files]:
        raise StreamsleepError(f"{bucket} does not list {prefix}{missing[0]}. Try again later, or check --mirror.")
    return list(files.values())


def _objects(bucket: str, prefix: str) -> Iterator[ElementTree.Element]:
    query = {"list-type": "2", "prefix": prefix}
    for _ in range(_MOST_PAGES):
        try:
            page = ElementTree.fromstring(read_listing(f"{bucket}/?{urlencode(query)}"))
        except (ElementTree.ParseError, LookupError, ValueError):
            break
        yield from page.iterfind("{*}Contents")
        if page.findtext("{*}IsTruncated") != "true":
            return
        token = page.findtext("{*}NextContinuationToken")
        if not token or token == query.get("continuation-token"):
            break
        query["continuation-token"] = token
    raise StreamsleepError(f"{bucket} gives no whole S3 listing. Try again later, or check --mirror.")
