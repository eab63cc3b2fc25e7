import json

import edfio
import mne
import numpy as np
import pytest

from streamsleep.errors import StreamsleepError
from streamsleep.formats.hypnograms import read_hypnogram

WORDS = ["W", "W", "N1", "N2", "N2", "N3", "?", "REM"] * 5
CODES = [0, 0, 1, 2, 2, 3, -1, 4] * 5


def rows(header, row):
    return header + "\n" + "".join(row(epoch, word) + "\n" for epoch, word in enumerate(WORDS))


CSV = rows("onset_s,stage", lambda epoch, word: f"{30 * epoch},{word}")
RK = {"N1": "1", "N2": "2", "N3": "4", "REM": "R"}
NSRR = {"W": "Wake|0", "N1": "Stage 1 sleep|1", "N2": "Stage 2 sleep|2", "N3": "Stage 4 sleep|4", "REM": "REM sleep|5"}
EVENT = (
    "<ScoredEvent><EventType>{}</EventType><EventConcept>{}</EventConcept>"
    "<Start>{}</Start><Duration>30.0</Duration></ScoredEvent>"
)
FORMS = {
    "csv": CSV,
    "utf-16": CSV.encode("utf-16"),
    "marked, crlf, lower case": CSV.lower().replace("\n", "\r\n").encode("utf-8-sig"),
    "title and empty rows": "Patient 7, night 2\nScored by Zoë\n\n".encode("cp1252")
    + CSV.replace("W\n", "W\n,\n").encode(),
    "decimal comma": rows("Onset (s);Stage", lambda epoch, word: f"{30 * epoch},0;{word}"),
    "thousands": rows("Onset;Stage", lambda epoch, word: f"{30 * epoch:,};{word}".replace(",", ".")),
    "minutes": rows("Stage\tTime [min]", lambda epoch, word: f"{word}\t{epoch / 2}"),
    "numbers in the title": "Patient,7\nStart time,22:30\n" + CSV,
    "a title and no header": "Patient,7\n" + CSV.partition("\n")[2],
    "remlogic": rows(
        "RemLogic Event Export\nPatient ID:\t7\n\nEvents Included:\nSLEEP-S0\nSLEEP-REM\n\n"
        "Sleep Stage\tTime [hh:mm:ss]\tEvent\tDuration[s]",
        lambda n, word: f"{word}\t22:{n // 2:02}:{n % 2 * 30:02}\tSLEEP-{word}\t30",
    ),
    "no header": CSV.partition("\n")[2],
    "a stage a line": "\n".join(WORDS),
    "r&k letters": "\n".join(RK.get(word, word) for word in WORDS),
    "sentences": "\n".join(f"Sleep stage {RK.get(word, word)}" for word in WORDS),
    "numbered epochs": rows("Epoch,Sleep Stage", lambda epoch, word: f"{epoch + 1},{word}"),
    "unscored rows left out": "".join(line for line in CSV.splitlines(True) if "?" not in line),
    "clock through midnight": rows(
        "Time;Stage", lambda n, word: f"{(23 + (110 + n) // 120) % 24}:{(55 + n // 2) % 60:02}:{n % 2 * 30:02};{word}"
    ),
    "bids events": rows("onset\tduration\ttrial_type", lambda epoch, word: f"{30 * epoch}\t30\tsleep_stage_{word}")
    + "40\t3\tarousal\n50\tn/a\tlights off\n",
    "nsrr": rows(
        '<?xml version="1.0"?><PSGAnnotation><ScoredEvents>' + EVENT.format("Arousals|Arousals", "Arousal|1", 5),
        lambda epoch, word: EVENT.format("Stages|Stages", NSRR.get(word, "Unscored|9"), 30 * epoch),
    )
    + "</ScoredEvents></PSGAnnotation>",
    "profusion": "<CMPStudyConfig><EpochLength>30</EpochLength><SleepStages>"
    + "".join(f"<SleepStage>{[0, 1, 2, 3, 5, 9][code]}</SleepStage>" for code in CODES)
    + "</SleepStages></CMPStudyConfig>",
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (tmp_path / "night.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_hypnogram(tmp_path / "night.txt", **options).tolist()

    return write_and_read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_stages(read, form):
    assert read(FORMS[form]) == CODES


@pytest.mark.parametrize("spell", [lambda word: f"Sleep stage {RK.get(word, word)}", str.lower])
def test_annotations_inside_a_recording_are_read_past_other_events(tmp_path, spell):
    annotations = [edfio.EdfAnnotation(30 * epoch, 30, spell(word)) for epoch, word in enumerate(WORDS)]
    annotations += [edfio.EdfAnnotation(31, None, text) for text in ("Lights off", "1", "Artefact")]
    edfio.Edf([edfio.EdfSignal(np.arange(1200.0), 1)], annotations=annotations).write(tmp_path / "night.edf")
    assert read_hypnogram(tmp_path / "night.edf").tolist() == CODES


@pytest.mark.parametrize("name", ["SC4001EC-Hypnogram.edf", "SC4041EC-Hypnogram.edf"])
def test_sleep_edf_hypnograms_agree_with_mne(shared_data, name):
    annotations = mne.read_annotations(shared_data / "hypnograms" / name)
    codes = [{"W": 0, "1": 1, "2": 2, "3": 3, "4": 3, "R": 4}.get(text[-1], -1) for text in annotations.description]
    expected = np.repeat(codes, (annotations.duration / 30).astype(int))
    np.testing.assert_array_equal(read_hypnogram(shared_data / "hypnograms" / name), expected)


def test_ucddb_numbers_are_asked_about_and_then_agree_with_the_words(shared_data, real_night):
    path = shared_data / "hypnograms" / "ucddb022_stage.txt"
    with pytest.raises(StreamsleepError, match="--stage-codes"):
        read_hypnogram(path)
    words = read_hypnogram(real_night.with_suffix(".csv"))
    np.testing.assert_array_equal(read_hypnogram(path, stage_codes="ucddb")[words >= 0], words[words >= 0])


def test_of_two_stage_columns_the_experts_is_read(shared_data):
    path = shared_data / "hypnograms" / "sub-1_task-Sleep_acq-psg_events.tsv"
    with pytest.raises(StreamsleepError, match="--stage-codes"):
        read_hypnogram(path)
    experts = np.loadtxt(path, skiprows=1, usecols=5)
    np.testing.assert_array_equal(read_hypnogram(path, stage_codes="aasm"), np.where(experts == 8, -1, experts))


@pytest.mark.parametrize(
    ("stage_codes", "expected"),
    [
        ("aasm", [0, 1, 2, 3, 4]),
        ("R&K", [0, 1, 2, 3, 3]),
        ("ucddb", [0, 4, 1, 2, 3]),
        ("0=UNS, 1=N3, 2=n2, 3=REM, 4=wake", [-1, 3, 2, 4, 0]),
    ],
)
def test_numbers_mean_what_the_user_says(read, stage_codes, expected):
    assert read("0\n1\n2.0\n3\n4\n", stage_codes=stage_codes) == expected


def test_a_bids_sidecar_explains_the_numbers(read, tmp_path):
    (tmp_path / "night.json").write_text(json.dumps({"stage": {"Levels": {"1": "REM sleep", "2": "Wake"}}}))
    assert read("onset\tduration\tstage\n0\t30\t2\n30\t60\t1\n") == [0, 4, 4]


def test_a_list_of_changes_holds_each_stage_until_the_next(read):
    assert read("onset,stage\n60,W\n150,N1\n180,N2\n") == [-1, -1, 0, 0, 0, 1, 2]


def test_epochs_of_twenty_seconds_are_laid_on_the_grid_of_thirty(read):
    assert read("0,W\n20,W\n40,N1\n60,N2\n80,N2\n100,N3\n") == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("content", "stage_codes", "complaint"),
    [
        ("W\n1\n2\n4\n", None, r"as numbers \(1, 2, 4\)"),
        ("0\n5\n", "aasm", "the stage '5'"),
        ("W\nN2\ndozing\n", None, "the stage 'dozing'"),
        ("0\n1\n", "0=W,1=nap", "cannot read '1=nap'"),
        ("onset,stage\n0,W\nsoon,N1\n", None, "line 3: 'soon' is no time"),
        ("stage,minutes\nW,1.5\nN1,n/a\nN2,20\nN3,8\n", None, "line 3: 'n/a' is no time"),
        ("onset,duration,stage\n0,1e12,W\n", None, "the limit is 31"),
        ("onset,stage\n", None, "holds no sleep stages"),
        ("<PSGAnnotation><ScoredEv", None, "damaged XML"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', None, "entities"),
    ],
)
def test_nothing_is_guessed(read, content, stage_codes, complaint):
    with pytest.raises(StreamsleepError, match=complaint):
        read(content, stage_codes=stage_codes)
