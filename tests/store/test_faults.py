"""A store on a disk that is full or read-only, and one that is damaged or busy."""

import json
import shutil
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from engines import cue, open_store
from live_runs import EPOCH, Client, Command, csv_rows, eeg, final_stages, packets, run, score
from servers import wait_until
from small_disk import SmallDisk
from stored_nights import store_night

from streamsleep import load_night
from streamsleep.offline.stored import list_nights
from streamsleep.store.archive import delete_nights, open_archive
from streamsleep.store.sqlite import FILE_NAME

FIXTURES = Path(__file__).parent.parent / "fixtures"


@pytest.fixture
def disk(tmp_path):
    with SmallDisk(tmp_path / "disk") as small:
        yield small


def nights(disk, *arguments):
    with Command("nights", "--store", disk.path, *arguments, launcher=disk.launcher) as command:
        assert command.wait() == 0
    return "".join(command.lines)


def change(folder, sql):
    with closing(sqlite3.connect(folder / FILE_NAME)) as connection, connection:
        connection.execute(sql)


@pytest.mark.parametrize(("number", "is_freed"), [(signal.SIGTERM, False), (signal.SIGKILL, True)])
def test_labels_that_were_published_on_a_full_disk_stand_after_a_restart(mosquitto, disk, tmp_path, number, is_freed):
    sent, arguments = packets(eeg(44), size=EPOCH), (mosquitto, "--mqtt", "--store", disk.path)
    with Client(mosquitto.port) as client:
        with run(*arguments, launcher=disk.launcher).says("ready") as scorer:
            client.publish("band", sent[:3])
            client.await_epoch(2)
            disk.fill()
            client.publish("band", sent[3:40])
            client.await_epoch(39)
            scorer.says("the disk is full").stop(number)
        if is_freed:
            disk.free()
        with run(*arguments, launcher=disk.launcher).says("ready") as scorer:
            client.publish("band", sent[40:])
            client.await_epoch(43)
            assert scorer.stop() == 0
        stages = client.final_stages(44)
    assert stages[:30] == final_stages(score(eeg(44)))[:30] and "UNS" not in stages
    if not is_freed:
        disk.free()
    nights(disk, "export", "--out", tmp_path / "night.csv")
    assert [row["stage"] for row in csv_rows(tmp_path / "night.csv")] == stages


@pytest.mark.parametrize("has_spare_room", [True, False], ids=["of this release", "of an earlier one"])
def test_nights_can_be_listed_exported_and_deleted_on_a_full_disk(disk, tmp_path, has_spare_room):
    for session in "ab":
        store_night(tmp_path / "store", eeg(135), session=session)
    if not has_spare_room:
        for column in ("kinds", "units", "electrodes", "participant"):
            change(tmp_path / "store", f"ALTER TABLE nights DROP COLUMN {column}")
        change(tmp_path / "store", "PRAGMA user_version = 2")
    for name in [FILE_NAME, *["spare"] * has_spare_room]:
        shutil.copy(tmp_path / "store" / name, disk.outside)
    disk.fill()
    assert [night["epochs"] for night in json.loads(nights(disk, "--json"))] == [135, 135]
    nights(disk, "export", 1, "--out", tmp_path / "night.edf")
    assert (tmp_path / "night.edf").stat().st_size > 2 * len(eeg(135))
    nights(disk, "delete", 1)
    assert shutil.disk_usage(disk.outside).free > 3 * len(eeg(135))
    assert [night["session"] for night in json.loads(nights(disk, "--json"))] == ["b"]


@pytest.mark.parametrize("backup", ["store-v1.sqlite", "store-v2.sqlite", "taken while a scorer ran"])
def test_a_read_only_backup_opens_whole(disk, tmp_path, backup):
    if backup.endswith(".sqlite"):
        shutil.copy(FIXTURES / backup, disk.outside / FILE_NAME)
    else:
        with closing(store_night(tmp_path / "store", eeg(6), finish=False)[1]):
            for name in (FILE_NAME, f"{FILE_NAME}-wal"):
                shutil.copy(tmp_path / "store" / name, disk.outside)
    disk.make_read_only()
    nights(disk, "export", "--out", tmp_path / "night.csv")
    assert len(csv_rows(tmp_path / "night.csv")) == 6


def test_triggers_and_labels_wait_for_a_store_that_another_process_is_writing(tmp_path):
    labels, store = store_night(tmp_path, eeg(2), finish=False)
    with closing(store), closing(sqlite3.connect(tmp_path / FILE_NAME, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        for number in range(80):
            store.handle(cue("tonight", float(number)))
        other.execute("COMMIT")
    assert len(load_night(1, tmp_path).triggers) == 80 and len(labels) >= 2


def test_a_night_that_is_deleted_does_not_come_back_from_the_reserve(tmp_path):
    store_night(tmp_path, eeg(1), session="kept")
    store_night(tmp_path, eeg(2), finish=False)[1].close()
    with open_archive(tmp_path) as archive:
        doomed = archive.find("tonight")
    with closing(sqlite3.connect(tmp_path / FILE_NAME, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        store_night(tmp_path, eeg(2), first=2 * EPOCH)
    delete_nights(tmp_path, [doomed])
    assert [night["session"] for night in list_nights(tmp_path)] == ["kept"]


def test_a_truncated_store_is_set_aside_untouched_and_the_night_and_its_alarm_go_on(mosquitto, tmp_path):
    store_night(tmp_path, eeg(6))
    (tmp_path / FILE_NAME).write_bytes(torn := (tmp_path / FILE_NAME).read_bytes()[:70_000])
    with Client(mosquitto.port) as client, run(mosquitto, "--mqtt", "--store", tmp_path, "--alarm", "07:00") as scorer:
        scorer.says("the night store is damaged").says("ready")
        client.publish("band", packets(eeg(2)))
        client.await_epoch(1)
        wait_until(lambda: any(message["alarms"] for message in client.on("alarm", "band")), what="the alarm")
        assert scorer.stop() == 0
    (aside,) = tmp_path.glob(f"damaged-*/{FILE_NAME}")
    assert aside.read_bytes() == torn and str(aside.parent) in scorer.stderr
    assert [night["epochs"] for night in list_nights(tmp_path)] == [2]


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE nights SET cursor = '{\"hea'",
        "UPDATE nights SET cursor = '{\"heard\": 9e9}'",
        "UPDATE nights SET cursor = json_set(cursor, '$.timeline.position', 'far')",
        "UPDATE nights SET channels = '[]', drifts = '7'",
        "UPDATE nights SET model = CAST(x'ff' AS TEXT), start = 'dawn'",
        "UPDATE labels SET stage = 'N9' WHERE epoch = 1",
        "UPDATE labels SET epoch = 1e15, revision = -1 WHERE epoch = 2 AND revision = 0",
        "UPDATE samples SET microvolts = x'010203' WHERE position = 0",
        "INSERT INTO triggers VALUES (1, 9e9, '[1, 2')",
        "DELETE FROM store",
    ],
)
def test_a_damaged_row_stops_no_night_and_changes_no_label_that_was_published(tmp_path, damage):
    before, store = store_night(tmp_path, eeg(14)[: 12 * EPOCH], finish=False)
    store.close()
    change(tmp_path, damage)
    with closing(open_store(tmp_path)) as store:
        assert store.recent_triggers() == []
    after = store_night(tmp_path, eeg(14)[12 * EPOCH :], first=12 * EPOCH, strict=False)
    assert {label.epoch: label.quality for label in after if label.epoch >= 12} == {12: "ok", 13: "ok"}
    finals = {label.epoch for label in before if label.status == "final"}
    assert finals and not finals & {label.epoch for label in after}
    assert list_nights(tmp_path)[-1]["epochs"] == 14


def test_a_damaged_alarm_file_is_set_aside(tmp_path, caplog):
    (tmp_path / "alarms-0.json").write_text('{"vers')
    with closing(open_store(tmp_path)) as store:
        assert store.saved_rules() is None
    assert (tmp_path / "alarms-0.damaged").read_text() == '{"vers' and "Set the alarm again" in caplog.text


def test_the_alarm_file_of_the_last_release_is_read(tmp_path):
    shutil.copy(FIXTURES / "alarms-v1-stopped.json", tmp_path / "alarms-0.json")
    with closing(open_store(tmp_path)) as store:
        assert store.saved_rules() == json.loads((FIXTURES / "alarms-v1-stopped.json").read_text())
