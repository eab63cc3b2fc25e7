"""The tokens. They last, so that a bookmarked page and a flashed headband work on the next night too."""

import hmac
import logging
import re
import secrets
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from filelock import FileLock

from streamsleep.formats.folders import default_folder
from streamsleep.formats.output import replacing
from streamsleep.messages.topics import LONGEST_NAME

log = logging.getLogger(__name__)

_TOKEN = re.compile(r"[\w-]{22,}", re.ASCII)
_LIMITED = re.compile(rb"((?:[0-9a-f]{2})+)\.[0-9a-f]{32}")


def _new_token() -> str:
    return secrets.token_hex(16)


@dataclass(frozen=True)
class Tokens:
    """A viewer only reads, and a device sends samples. `control` also sets the alarm and corrects nights."""

    viewer: str = field(default_factory=_new_token, repr=False)
    device: str = field(default_factory=_new_token, repr=False)
    control: str = field(default_factory=_new_token, repr=False)

    def limited_to(self, device: str) -> str:
        """A viewer's token for one device: its name, signed with the viewer's token.

        So no list of them is kept, a running scorer knows a new one at once, and they end with the viewer's token.
        """
        name = device.encode(errors="replace")
        return f"{name.hex()}.{hmac.new(self.viewer.encode(), name, 'sha256').hexdigest()[:32]}"

    def limit_of(self, password: bytes) -> str | None:
        """The device, if the password is a true token from `limited_to`."""
        device = claimed_limit(password)
        return device if device is not None and is_token(password, self.limited_to(device)) else None


def claimed_limit(password: bytes) -> str | None:
    """The device that a password in the form of a limited token names. Its signature is not checked."""
    if match := _LIMITED.fullmatch(password):
        with suppress(UnicodeDecodeError):
            if len(device := bytes.fromhex(match[1].decode()).decode()) <= LONGEST_NAME:
                return device
    return None


def token_path(holder: str) -> Path:
    return default_folder() / f"{holder}.token"


def is_token(password: bytes, token: str) -> bool:
    return secrets.compare_digest(password, token.encode())


def save_private(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(f"{text}\n".encode())


def load_tokens(*, renew: bool = False) -> Tokens:
    """Makes those that are missing."""
    default_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
    with FileLock(default_folder() / "tokens.lock", mode=0o600):
        return Tokens(*(_load(token_path(holder), renew) for holder in ("viewer", "device", "control")))


def tokens_for_tonight() -> Tokens:
    """A full or read-only disk must not stop a night."""
    try:
        return load_tokens()
    except OSError as error:
        log.warning("cannot keep tokens in %s (%s); they last for this run only", default_folder(), error.strerror)
        return Tokens()


def _load(path: Path, renew: bool) -> str:
    if not renew and path.exists() and _TOKEN.fullmatch(token := path.read_text("utf-8-sig", "replace").strip()):
        path.chmod(0o600)  # A copy from a backup may have lost its mode.
        return token
    save_private(path, token := _new_token())
    return token
