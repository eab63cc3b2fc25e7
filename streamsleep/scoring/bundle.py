"""The model bundle: a zip of a JSON manifest and two ONNX graphs. It holds no pickle."""

import hashlib
import json
import zipfile
import zlib
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, BinaryIO

from streamsleep.errors import StreamsleepError
from streamsleep.stages import SCORED_STAGES

FORMAT_VERSION = 1
SHIPPED = Path(__file__).parent.parent / "models" / "default.ssm"

_LARGEST_BYTES = 1 << 30
_LONGEST_WINDOW = 2880
_MEMBERS = {"embedder": "embedder.onnx", "encoder": "encoder.onnx", "weights": "weights.npz"}


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """`window` is how many epochs the encoder sees, and `lags` how many later epochs make a label final."""

    name: str
    architecture: str
    front_end: str
    window: int
    lags: int
    channels: int = 1
    high_pass_hz: float = 0.4
    normaliser: dict[str, Any] = field(default_factory=lambda: {"name": "identity"})
    live: bool = True
    training: dict[str, Any] = field(default_factory=dict)
    scores: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not all(isinstance(size, int) for size in (self.window, self.lags, self.channels)):
            raise ValueError("window, lags and channels must be whole numbers")
        if not (0 <= self.lags < 250 and 1 <= self.window <= _LONGEST_WINDOW and 1 <= self.channels <= 64):
            raise ValueError(f"{self.channels} channels, window {self.window} and lags {self.lags} are out of range")
        if not 0 <= self.high_pass_hz < 10:
            raise ValueError(f"a high-pass at {self.high_pass_hz} Hz is out of range")


@dataclass(frozen=True)
class Bundle:
    """`weights` is an optional npz of the network's tensors, from which training can go on."""

    manifest: Manifest
    embedder: bytes
    encoder: bytes
    weights: bytes | None = None


def save_bundle(bundle: Bundle, file: BinaryIO | Path) -> None:
    """The same bundle always gives the same bytes."""
    members = {name: content for part, name in _MEMBERS.items() if (content := getattr(bundle, part)) is not None}
    manifest = {
        "version": FORMAT_VERSION,
        "classes": SCORED_STAGES,
        **asdict(bundle.manifest),
        "sha256": {name: hashlib.sha256(content).hexdigest() for name, content in members.items()},
    }
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in {"manifest.json": json.dumps(manifest, indent=1).encode(), **members}.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def bundle_path(name: str | Path | None) -> Path:
    """The file that a user means. None and `default` name the shipped model, unless a bundle has that very name."""
    if name is None or (str(name) == "default" and not zipfile.is_zipfile(name)):
        return SHIPPED
    return Path(name)


def load_bundle(path: str | Path | None = None) -> Bundle:
    """Read and verify a bundle; None and `default` are the shipped one."""
    path = bundle_path(path)
    try:
        with path.open("rb") as file:
            try:
                return _read(zipfile.ZipFile(file), path)
            except (
                zipfile.BadZipFile,
                zlib.error,
                EOFError,
                OSError,
                RuntimeError,
                LookupError,
                TypeError,
                ValueError,
            ) as error:
                raise StreamsleepError(
                    f"{path} is damaged or is no model bundle ({error}). Copy or export it again."
                ) from error
    except OSError as error:
        raise StreamsleepError(f"cannot read the model {path}: {error.strerror}. Check --model.") from error


def _read(archive: zipfile.ZipFile, path: Path) -> Bundle:
    if sum(member.file_size for member in archive.infolist()) > _LARGEST_BYTES:
        raise ValueError("it unpacks to more than 1 GiB")
    manifest = json.loads(archive.read("manifest.json"))
    if manifest["version"] > FORMAT_VERSION:
        raise StreamsleepError(
            f"{path} is a bundle of format version {manifest['version']}, newer than the {FORMAT_VERSION} "
            "that this streamsleep reads. Upgrade streamsleep."
        )
    if manifest["classes"] != list(SCORED_STAGES):
        raise ValueError(f"its classes are {manifest['classes']}")
    parts = {part: archive.read(name) for part, name in _MEMBERS.items() if name in manifest["sha256"]}
    for part, content in parts.items():
        if hashlib.sha256(content).hexdigest() != manifest["sha256"][_MEMBERS[part]]:
            raise ValueError(f"the checksum of its {part} is wrong")
    return Bundle(Manifest(**{f.name: manifest[f.name] for f in fields(Manifest)}), **parts)
