"""A real disk that can be filled or made read-only: a tmpfs in a mount namespace of our own."""

import contextlib
import shutil
import subprocess
from pathlib import Path

import pytest


class SmallDisk:
    """Commands that `launcher` starts see it at `path`. We see it at `outside`."""

    def __init__(self, path, megabytes=48):
        self.path, mount = path, f'mount -t tmpfs -o size={megabytes}m none "$0" && echo mounted && cat'
        self._megabytes = megabytes
        path.mkdir()
        if not shutil.which("unshare"):
            pytest.skip("needs unshare, of util-linux")
        command = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, path]
        self._holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        if not self._holder.stdout.readline():
            self._holder.communicate()
            pytest.skip("needs a system that lets users make a mount namespace")
        self.launcher = ["nsenter", f"--target={self._holder.pid}", "--user", "--mount", "--preserve-credentials"]
        self.outside = Path(f"/proc/{self._holder.pid}/root{path}")

    def fill(self):
        assert shutil.disk_usage(self.outside).total == self._megabytes << 20, "this is not our small disk"
        with (self.outside / "filler").open("ab", buffering=0) as filler, contextlib.suppress(OSError):
            for _ in range(self._megabytes + 1):
                filler.write(bytes(1 << 20))
        assert not shutil.disk_usage(self.outside).free

    def free(self):
        (self.outside / "filler").unlink()

    def make_read_only(self):
        subprocess.run([*self.launcher, "mount", "-o", "remount,bind,ro", self.path], check=True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._holder.communicate()
