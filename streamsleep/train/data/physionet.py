"""Lists the files of Sleep-EDF and UCDDB on PhysioNet."""

import re

from streamsleep.errors import StreamsleepError
from streamsleep.train.data.download import RemoteFile, read_listing

_ARCHIVE = "https://physionet.org/files"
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


def list_corpus(corpus: str, mirror: str | None) -> list[RemoteFile]:
    """A corpus's recordings and hypnograms."""
    project, pattern = _CORPORA[corpus]
    base = f"{(mirror or _ARCHIVE).rstrip('/')}/{project}"
    listing = read_listing(f"{base}/SHA256SUMS.txt").decode(errors="replace")
    checksums = {name: digest for digest, name in _CHECKSUM_LINE.findall(listing) if re.fullmatch(pattern, name)}
    if not checksums:
        raise StreamsleepError(f"{base}/SHA256SUMS.txt lists no file of {corpus}. Check --mirror.")
    return [RemoteFile(name, f"{base}/{name}", "sha256", digest) for name, digest in checksums.items()]
