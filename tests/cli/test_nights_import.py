import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from engines import write_records
from live_runs import RATE, eeg
from stored_nights import BEDTIME, PSG, nights, psg, store_night, write_psg

import streamsleep
from streamsleep import load_night
from streamsleep.store.archive import open_archive
from streamsleep.store.records import SavedSession


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def listed(*arguments):
    return json.loads(nights(*arguments, "--json"))


@pytest.mark.parametrize("database", ["sqlite", "postgresql"])
def test_a_recording_comes_in_with_its_date_channels_labels_and_review(database, request, tmp_path, caplog):
    store = tmp_path / "new" if database == "sqlite" else request.getfixturevalue("postgres_url")
    write_psg("night.edf", samples := psg(3)[:, : 85 * RATE])
    (scored := streamsleep.score("night.edf")).correct(1, "REM")
    assert nights("import", "night.edf", "--participant", "P01", "--store", store) == "1\n"
    night = load_night(1, store)
    assert (night.start, night.participant, night.channels) == (BEDTIME.astimezone(), "P01", PSG)
    assert (night.labels, night.provisional, night.corrections) == (scored.labels, scored.provisional, {1: "REM"})
    assert night.units[-2:] == ("uV", "g")
    np.testing.assert_allclose(night.samples, samples, atol=0.02)
    assert 'left out: "SpO2"' in caplog.text
    assert [(row["state"], row["file"]) for row in listed("--store", store)] == [("finished", "night.edf")]


def test_what_is_there_is_skipped_under_any_name_and_another_night_of_the_same_date_is_not():
    (folder := Path("old")).mkdir()
    write_psg(folder / "a.edf", psg(2))
    write_psg(folder / "b.edf", psg(2) * np.repeat([1, -1], [50 * RATE, 10 * RATE]))
    shutil.copy(folder / "a.edf", folder / "copy.edf")
    (folder / "notes.txt").write_text("slept well\n")
    assert nights("import", folder) == "1\n2\n"
    store_night(Path("default-store"), eeg(2), start=1.7e9)
    nights("export", "all", "--out", folder)
    assert (nights("import", folder), len(listed())) == ("", 3)


def test_parts_that_were_merged_are_not_imported_again_and_a_live_night_never_goes_on_with_one():
    write_psg("a.edf", psg(2))
    write_psg("b.edf", psg(2), BEDTIME.replace(minute=42))
    nights("import", "a.edf", "b.edf", "--device", "band")
    store_night(Path("default-store"), eeg(1), session=None)
    nights("merge", 1, 2)
    assert nights("import", "a.edf", "b.edf") == ""
    assert [row["epochs"] for row in listed()] == [6, 1]


def test_a_bad_file_costs_no_other_and_an_import_that_was_killed_is_done_again(caplog):
    write_psg("night.edf", psg(2))
    write_psg("short.edf", psg(1)[:, : 5 * RATE])
    nights("import", "short.edf", "missing.edf", "night.edf", exit_code=1)
    assert "short.edf: it lasts 5.00 s" in caplog.text
    with open_archive(None) as archive:
        [stored] = archive.nights()
    write_records(Path("default-store"), SavedSession(stored.night, stored.cursor, finished=False))
    assert nights("import", "night.edf") == "2\n"
    assert [(row["night"], row["state"]) for row in listed()] == [(2, "finished")]


def test_a_file_without_a_date_is_dated_by_its_last_change_or_as_told(caplog):
    for seed, name in enumerate(("a.txt", "b.txt")):
        np.savetxt(name, eeg(2, seed), "%.2f")
    os.utime("a.txt", (0, BEDTIME.timestamp() + 60))
    nights("import", "a.txt", "--rate", RATE)
    assert "states no date" in caplog.text
    nights("import", "b.txt", "--rate", RATE, "--start", "2021-03-14 23:40")
    assert [load_night(number).start for number in (1, 2)] == [BEDTIME.astimezone()] * 2
