import contextlib
import sqlite3

from servers import wait_until

from streamsleep.store import sqlite


def restarts_of_the_log(folder):
    """Bytes 12 to 15 of the write-ahead log's header count them."""
    with (folder / f"{sqlite.FILE_NAME}-wal").open("rb") as log:
        return int.from_bytes(log.read(16)[12:])


def test_a_long_log_starts_over_by_itself_and_a_reader_never_holds_up_the_scorer(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite, "_CHECKPOINT_S", 0.01)
    monkeypatch.setattr(sqlite, "_LONGEST_LOG_PAGES", 20)

    def write_and_count_restarts():
        for _ in range(50):
            scorer.query("INSERT INTO filler VALUES (zeroblob(8000))")
        return restarts_of_the_log(tmp_path)

    with contextlib.closing(sqlite.SqliteConnection(tmp_path)) as scorer:
        scorer.favour_latency(10)
        scorer.query("CREATE TABLE filler (bytes BLOB)")
        with contextlib.closing(sqlite3.connect(tmp_path / sqlite.FILE_NAME, isolation_level=None)) as reader:
            reader.execute("BEGIN")
            reader.execute("SELECT count(*) FROM filler").fetchall()
            scorer.hold("scorer")
            [while_read] = {write_and_count_restarts() for _ in range(10)}
        wait_until(lambda: write_and_count_restarts() > while_read, what="the log to start over")
