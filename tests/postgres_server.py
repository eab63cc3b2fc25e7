"""A real PostgreSQL on loopback, for tests and benchmarks."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
import uuid
from pathlib import Path

import pytest
from servers import is_listening, system_program, unused_port, wait_until

PASSWORD = "s3cret-Pa55"


def _programs():
    # Debian keeps them off the PATH.
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if found is None:
        pytest.skip("needs the system package postgresql")
    return Path(found).resolve().parent


class Postgres:
    def __init__(self):
        self._psycopg = pytest.importorskip("psycopg")
        self._programs, self.port, self.process = _programs(), unused_port(), None
        # PostgreSQL refuses to run as root.
        self._user = {"user": "nobody", "group": "nogroup", "extra_groups": []} if os.geteuid() == 0 else {}

    def url(self, database="postgres"):
        return f"postgresql://sleep:{PASSWORD}@127.0.0.1:{self.port}/{database}"

    def new_database(self):
        """Its URL."""
        name = f"nights_{uuid.uuid4().hex[:8]}"
        self.execute(f"CREATE DATABASE {name} STRATEGY file_copy")
        return self.url(name)

    def execute(self, statement, url=None):
        with self._psycopg.connect(url or self.url(), autocommit=True) as connection:
            connection.execute(statement)

    def start(self):
        settings = ["listen_addresses=127.0.0.1", f"port={self.port}", "unix_socket_directories=", "fsync=off"]
        command = [self._programs / "postgres", "-D", "data", *(f"--{setting}" for setting in settings)]
        self.process = subprocess.Popen(command, cwd=self._folder, stderr=subprocess.DEVNULL, **self._user)
        wait_until(self._answers, what="PostgreSQL")

    def stop(self):
        """As in a crash: no transaction is waited for."""
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait()

    @contextlib.contextmanager
    def pgbouncer(self, url, pool_mode="transaction"):
        """The same database's URL through PgBouncer."""
        program, port = system_program("pgbouncer"), unused_port()
        (self._folder / "users").write_text(f'"sleep" "{PASSWORD}"\n')
        (self._folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={self.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
            f"listen_port = {port}\nunix_socket_dir =\nauth_type = scram-sha-256\nauth_file = users\n"
            f"pool_mode = {pool_mode}\nserver_login_retry = 1\n"
        )
        process = subprocess.Popen([program, "--quiet", "pgbouncer.ini"], cwd=self._folder, **self._user)
        try:
            wait_until(lambda: is_listening(port), what="PgBouncer")
            yield url.replace(f":{self.port}/", f":{port}/")
        finally:
            process.kill()
            process.wait()

    def _answers(self):
        try:
            self.execute("SELECT 1")
        except self._psycopg.OperationalError:
            return False
        return True

    def __enter__(self):
        # Not under pytest's folder, which another user cannot enter.
        self._folder = Path(tempfile.mkdtemp(prefix="streamsleep-postgres-"))
        (self._folder / "password").write_text(PASSWORD)
        if self._user:
            shutil.chown(self._folder, self._user["user"])
        options = ["-U", "sleep", "--pwfile=password", "--auth=scram-sha-256", "--no-sync", "-E", "UTF8", "--no-locale"]
        command = [self._programs / "initdb", "-D", "data", *options]
        subprocess.run(command, cwd=self._folder, check=True, stdout=subprocess.DEVNULL, **self._user)
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self._folder)


@pytest.fixture(scope="session")
def postgres():
    """One server for all tests. A test that stops it must start it again."""
    with Postgres() as server:
        yield server


@pytest.fixture
def postgres_url(postgres):
    """An empty database."""
    return postgres.new_database()
