"""The one way to write a user's file: whole or not at all, and never over a file that is not ours."""

import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from streamsleep.errors import StreamsleepError
from streamsleep.formats.companions import companions
from streamsleep.formats.own_files import Kind


class Output:
    """A file that a command is going to write. Making one checks the path, so make it before the long work.

    `inputs` are never replaced, not even with `overwrite`. A new `private` file can be read only by its owner.
    """

    def __init__(
        self,
        path: Path | str,
        kind: Kind,
        *,
        overwrite: bool = False,
        inputs: Iterable[Path | str | None] = (),
        private: bool = False,
        make_folder: bool = False,
    ) -> None:
        self.path = Path(path)
        self._kind, self._overwrite, self._private, self._make_folder = kind, overwrite, private, make_folder
        self._inputs = [Path(given) for given in inputs if given is not None]
        with self._explaining():
            self._check_folder()
            self._check_what_is_there()

    @property
    def delimiter(self) -> str:
        """For a table: tabs if the name ends in .tsv, and otherwise commas."""
        return "\t" if self.path.suffix.lower() in (".tsv", ".tab") else ","

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        """A file that takes the place of the old one when the block ends without an error."""
        with self._explaining():
            if self._make_folder:
                self.path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(self.path, private=self._private) as file:
                yield file
                self._check_what_is_there()  # Hours may have passed since the first check.
        if not _is_stream(self.path):
            self._kind.remember(self.path)

    def write(self, content: bytes | str) -> None:
        with self.open() as file:
            file.write(content.encode(errors="replace") if isinstance(content, str) else content)

    def _check_folder(self) -> None:
        if self.path.is_dir():
            raise StreamsleepError(f"cannot write {self.path}: it is a folder. Give the name of a file.")
        if _is_stream(self.path):
            return
        parents = Path(os.path.realpath(self.path)).parents
        folder = next(parent for parent in parents if parent.exists() or not self._make_folder)
        if not folder.is_dir():
            raise StreamsleepError(f"cannot write {self.path}: there is no folder {folder}. Choose another path.")
        if not os.access(folder, os.W_OK):
            raise StreamsleepError(f"cannot write {self.path}: {folder} is read-only. Choose another path.")

    def _check_what_is_there(self) -> None:
        if not self.path.is_file():
            return
        if _is_database(self.path):
            raise StreamsleepError(
                f"{self.path} is a night store or another database, and is never overwritten. Choose another path."
            )
        for given in self._inputs:
            if any(part.exists() and self.path.samefile(part) for part in (given, *companions(given))):
                raise StreamsleepError(
                    f"{self.path} is an input of this command, and is never overwritten. Choose another path."
                )
        # An empty file, such as one from mktemp, holds nothing to lose.
        if self._overwrite or _is_stream(self.path) or not self.path.stat().st_size or self._kind.matches(self.path):
            return
        raise StreamsleepError(
            f"{self.path} exists, and is not {self._kind.name} as streamsleep wrote it. "
            "Choose another path, or give --overwrite to replace it."
        )

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as error:
            cause = error.strerror or error
            raise StreamsleepError(f"cannot write {self.path}: {cause}. Check the path and its disk.") from error


@contextmanager
def replacing(path: Path, *, private: bool = True) -> Iterator[BinaryIO]:
    """Replaces `path` whatever it holds, once the new file is complete. For files whose names no user chooses."""
    if _is_stream(path):
        with path.open("ab") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    unfinished = target.with_name(f".streamsleep-{secrets.token_hex(6)}")
    mode = 0o600 if private else 0o666
    try:
        with open(unfinished, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if not private:
                with suppress(OSError):  # There may be no old file, or no permissions on this disk.
                    unfinished.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with suppress(OSError):
            unfinished.unlink()


def _is_database(path: Path) -> bool:
    """SQLite's, or the log beside it, which holds the newest writes."""
    database = Path(os.path.realpath(path).removesuffix("-wal").removesuffix("-shm"))
    with suppress(OSError), database.open("rb") as file:
        return file.read(16) == b"SQLite format 3\0"
    return False


def _is_stream(path: Path) -> bool:
    """A pipe or a device such as /dev/stdout, which is written to and not replaced."""
    return path.exists() and (not path.is_file() or path.parent in map(Path, ("/dev", "/dev/fd", "/proc/self/fd")))
