"""One hour, written as other programs write it. Each must give the same stages at the same times."""

import json
import tracemalloc
from datetime import UTC, datetime, time, timedelta, timezone
from itertools import accumulate

import edfio
import numpy as np
import pytest

from streamsleep.errors import StreamsleepError
from streamsleep.formats.hypnograms import read_hypnogram
from streamsleep.sources.recording import RecordingSource

START = datetime(2024, 3, 14, 23, 40)
RUNS = [("W", 3), ("N1", 4), ("N2", 9), ("W", 1), ("N2", 40), ("N3", 31), ("REM", 20), ("N2", 12)]
WORDS = [word for word, count in RUNS for _ in range(count)]
CODES = [["W", "N1", "N2", "N3", "REM"].index(word) for word in WORDS]
ENDS = list(accumulate(count for _, count in RUNS))
LATE = [-1] * 20 + CODES[20:]
REMLOGIC = {"W": "S0", "N1": "S1", "N2": "S2", "N3": "S3", "REM": "REM"}


def at(epoch, start=START):
    return start + timedelta(seconds=30 * epoch)


def epochs(header, row, first=0):
    return "\n".join([header, *(row(n, word) for n, word in enumerate(WORDS) if n >= first)]).lstrip("\n") + "\n"


def runs(header, row):
    """`row` gets each run's first epoch, the epoch after its last, and its stage."""
    rows = (row(end - count, end, word) for (word, count), end in zip(RUNS, ENDS, strict=True))
    return "\n".join([header, *rows]).lstrip("\n") + "\n"


def every(seconds):
    return "".join(f"{word}\n" * (30 // seconds) for word in WORDS)


def minutes_seconds(seconds):
    return f"{seconds // 60:02}:{seconds % 60:02}"


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, start=START, duration_s=3600, **options):
        (tmp_path / "night.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_hypnogram(tmp_path / "night.txt", start=start, duration_s=duration_s, **options).tolist()

    return write_and_read


SPANS = [{"epoch": n + 1, "start": 30 * n, "end": 30 * n + 30, "stage": word} for n, word in enumerate(WORDS)]
WHOLE = {
    "start and end": runs("start,end,stage", lambda a, b, word: f"{30 * a},{30 * b},{word}"),
    "end before start": runs("stage;End (min);Start (min)", lambda a, b, word: f"{word};{b / 2};{a / 2}"),
    "start and end, no headings": runs("", lambda a, b, word: f"{30 * a} {30 * b} Sleep stage {word}"),
    "start and length, no headings": runs("", lambda a, b, word: f"{30 * a}\t{30 * b - 30 * a}\t{word}"),
    "first and last epoch": runs("start_epoch,end_epoch,stage", lambda a, b, word: f"{a + 1},{b},{word}"),
    "from and to in milliseconds": runs("from,to,stage", lambda a, b, word: f"{30_000 * a},{30_000 * b},{word}"),
    "in samples": runs("onset,duration,stage", lambda a, b, word: f"{7680 * a},{7680 * (b - a)},{word}"),
    "ends only": runs("end,stage", lambda a, b, word: f"{30 * b},{word}"),
    "ends only, no headings": runs("", lambda a, b, word: f"{30 * b},{word}"),
    "each epoch's end": epochs("end_s,stage", lambda n, word: f"{30 * n + 30},{word}"),
    "each epoch's end, as its time": epochs("time,stage", lambda n, word: f"{30 * n + 30},{word}"),
    "ends by the clock": runs("End time,Stage", lambda a, b, word: f"{at(b):%X},{word}"),
    "start and end by the clock": runs("Stage,Start,Stop", lambda a, b, word: f"{word},{at(a):%X},{at(b):%X}"),
    "changes": runs("onset,stage", lambda a, b, word: f"{30 * a},{word}"),
    "changes in minutes": runs("time,stage", lambda a, b, word: f"{a / 2},{word}"),
    "changes by epoch": runs("epoch,stage", lambda a, b, word: f"{a + 1},{word}"),
    "changes by the clock": runs("", lambda a, b, word: f"{at(a):%X} {word}"),
    "runs in seconds": runs("stage,seconds", lambda a, b, word: f"{word},{30 * (b - a)}"),
    "runs in minutes": runs("stage,minutes", lambda a, b, word: f"{word},{(b - a) / 2}"),
    "runs in epochs": runs("stage,n_epochs", lambda a, b, word: f"{word},{b - a}"),
    "runs under epochs": runs("stage,epochs", lambda a, b, word: f"{word},{b - a}"),
    "runs in minutes, unsaid": runs("stage,duration", lambda a, b, word: f"{word},{(b - a) / 2}"),
    "runs in epochs, unsaid": runs("stage,length", lambda a, b, word: f"{word},{b - a}"),
    "runs in seconds, no headings": runs("", lambda a, b, word: f"{word},{30 * (b - a)}"),
    "runs in minutes, no headings": runs("", lambda a, b, word: f"{word} {(b - a) / 2}"),
    "runs in epochs, length first": runs("", lambda a, b, word: f"{b - a},{word}"),
    "runs in mm:ss": runs("stage,duration", lambda a, b, word: f"{word},{minutes_seconds(30 * (b - a))}"),
    "runs with their unit": runs("stage,duration", lambda a, b, word: f"{word},{(b - a) / 2} min"),
    "runs, numbered": runs(",stage,duration", lambda a, b, word: f"{ENDS.index(b)},{word},{30 * (b - a)}"),
    "onsets in seconds, lengths in minutes": runs(
        "onset,duration,stage", lambda a, b, w: f"{30 * a},{(b - a) / 2},{w}"
    ),
    "mm:ss": epochs("time,stage", lambda n, word: f"{minutes_seconds(30 * n)},{word}"),
    "m:ss, no headings": epochs("", lambda n, word: f"{n // 2}:{n % 2 * 30:02} {word}"),
    "runs in mm:ss, no headings": runs("", lambda a, b, word: f"{word},{minutes_seconds(30 * (b - a))}"),
    "runs in h:mm:ss, no headings": runs("", lambda a, b, word: f"{word},{timedelta(seconds=30 * (b - a))}"),
    "hours, unsaid": epochs("time,stage", lambda n, word: f"{n / 120:.5f},{word}"),
    "json with more events than stages": json.dumps({"events": [{"start": 1}] * 500, "epochs": SPANS}),
    "json by index": json.dumps({n: {"stage": word} for n, word in enumerate(WORDS)}),
    "numpy's print": str(np.array(WORDS)),
    "mm:ss of changes": runs("time,stage", lambda a, b, word: f"{minutes_seconds(30 * a)},{word}"),
    "elapsed h:mm:ss": epochs("time,stage", lambda n, word: f"{timedelta(seconds=30 * n)},{word}"),
    "pandas timedelta": epochs("Time,Stage", lambda n, word: f"0 days 0{timedelta(seconds=30 * n)},{word}"),
    "hh:mm twice a minute": epochs("time,stage", lambda n, word: f"{at(n):%H:%M},{word}"),
    "minutes, unsaid": epochs("time,stage", lambda n, word: f"{n / 2},{word}"),
    **{f"a stage every {seconds} s": every(seconds) for seconds in (1, 5, 10)},
    "numbered every second": "epoch,stage\n" + "".join(f"{n},{w}\n" for n, w in enumerate(every(1).split())),
    "events in a list": "Lights off\n" + every(30).replace("N1\nN2", "N1\nArousal\nS  1\nN2") + "Lights on\n",
    "an unknown event in a whole list": every(30).replace("N1\nN2", "N1\nDog barked\nN2"),
    "events among onsets": epochs("onset,stage\n0,Lights off", lambda n, w: f"{30 * n},{w}\n{30 * n + 7},Cough"),
    "markers and eye movements": epochs(
        "onset,duration,description", lambda n, w: f"{30 * n},30,{w}\n{30 * n + 9},0,S  1\n{30 * n + 14.9},0.4,REM"
    ),
    "on one line": ",".join(WORDS),
    "visbrain": runs("*Duration_sec\t3600.0\n*Datafile\tnight.edf", lambda a, b, word: f"{word}\t{30.0 * b}"),
    "yasa frame": epochs("Epoch,Stage,Confidence", lambda n, word: f"{n},{word.replace('W', 'WAKE')},0.9"),
    "yasa with probabilities": epochs("Epoch,W,N1,N2,N3,R,Stage", lambda n, word: f"{n},0.2,0.2,0.2,0.2,0.2,{word}"),
    "yasa events": epochs("epoch,onset,duration,value,description", lambda n, w: f"{n},{30.0 * n},30.0,{CODES[n]},{w}"),
    "pandas series": epochs(",0", lambda n, word: f"{n},{word}"),
    "pandas series, no index": "0\n" + every(30),
    "r": epochs('"stage" "sure"', lambda n, word: f'"{n + 1}" "{word}" TRUE'),
    "mne csv": epochs("onset,duration,description", lambda n, w: f"{at(n, datetime(1970, 1, 1))},30.0,{w}"),
    "json list": json.dumps(WORDS, indent=1),
    "python list": str(WORDS),
    "scoringhero": json.dumps([[{**span, "digit": -1, "channels": []} for span in SPANS], [{"start": 3, "end": 9}]]),
    "json spans": json.dumps({"id": 7, "hypnogram": [{"stage": w, "duration": 30 * n} for w, n in RUNS]}),
    "json columns": json.dumps({"onset": {str(n): 30 * n for n in range(120)}, "stage": dict(enumerate(WORDS))}),
    "json lines": "\n".join(map(json.dumps, SPANS)),
    "rml": runs("<PatientStudy><UserStaging>", lambda a, b, w: f'<Stage Type="{w}" Start="{30 * a}"/>')
    + '</UserStaging><MachineStaging><Stage Type="Wake" Start="0"/></MachineStaging></PatientStudy>',
    "wonambi": epochs(
        "<annotations><rater name='new'><stages><epoch><stage>Unknown</stage></epoch></stages></rater><rater><stages>",
        lambda n, w: (
            f"<epoch><epoch_start>{30 * n}</epoch_start><epoch_end>{30 * n + 30}</epoch_end>"
            f"<stage>{w.replace('N', 'NREM')}</stage></epoch>"
        ),
    )
    + "</stages></rater></annotations>",
}


@pytest.mark.parametrize("layout", WHOLE)
def test_every_layout_gives_the_same_night(read, layout):
    assert read(WHOLE[layout]) == CODES


NUMBERS = {
    "savetxt": "".join(f"{code:.18e}\n" for code in CODES),
    "savetxt with onsets": "# onset stage\n" + "".join(f"{30 * n:.18e} {code:.18e}\n" for n, code in enumerate(CODES)),
    "dreem": json.dumps(CODES),
    "dreem, indented": json.dumps(CODES, indent=4),
    "with an artefact flag": "".join(f"{code},{n % 7 == 0:d}\n" for n, code in enumerate(CODES)),
    "runs": runs("", lambda a, b, word: f"{CODES[a]},{30 * (b - a)}"),
    "pandas": epochs(",0", lambda n, word: f"{n},{CODES[n]}"),
    "events": "Lights off\n" + "".join(f"{code}\n" for code in CODES) + "Lights on\n",
}


@pytest.mark.parametrize("layout", NUMBERS)
def test_numbers_are_read_once_their_meaning_is_given(read, layout):
    assert read(NUMBERS[layout], stage_codes="aasm") == CODES
    with pytest.raises(StreamsleepError, match="--stage-codes"):
        read(NUMBERS[layout])


def late(header, row):
    return epochs(header, row, first=20)


def annotations(start, first=20, date=True):
    notes = [edfio.EdfAnnotation(30 * n, 30, f"Sleep stage {word}") for n, word in enumerate(WORDS[first:])]
    recording = edfio.Recording(startdate=start.date() if date else None)
    return edfio.Edf([], recording=recording, starttime=start.time(), annotations=notes).to_bytes()


STARTS_LATE = {
    "clock": late("time,stage", lambda n, word: f"{at(n):%X},{word}"),
    "am and pm": late("", lambda n, word: f"{at(n):%I:%M:%S %p} {word}"),
    "twelve hours without am and pm": late("Time,Stage", lambda n, word: f"{at(n):%I:%M:%S},{word}"),
    "iso": late("Time,Stage", lambda n, word: f"{at(n)},{word}"),
    "with a zone": late("Time,Stage", lambda n, word: f"{at(n)}+01:00,{word}"),
    "american dates": late(
        "Start Time,Duration (seconds),Event", lambda n, w: f"{at(n):%m/%d/%Y %I:%M:%S %p}, 30, {w}"
    ),
    "unix time": late("timestamp,stage", lambda n, word: f"{at(n).timestamp()},{word}"),
    "spreadsheet dates": late("time,stage", lambda n, word: f"{45365 + (2840 + n) / 2880},{word}"),
    "spreadsheet times": late("time,stage", lambda n, word: f"{(2840 + n) % 2880 / 2880},{word}"),
    "epochs from 1 beside the clock": late("Epoch\tTime\tStage", lambda n, word: f"{n - 19}\t{at(n):%X}\t{word}"),
    "elapsed": late("time,stage", lambda n, word: f"0{timedelta(seconds=30 * n)},{word}"),
    "mm:ss": late("time,stage", lambda n, word: f"{minutes_seconds(30 * n)},{word}"),
    "title": late("Patient 7\nStart time: 23:50:00\n", lambda n, word: word),
    "title with two starts": late("Recording start: 23:40:00\nScoring start: 23:50:00", lambda n, word: word),
    "seconds since midnight": late("time,stage", lambda n, word: f"{(85_200 + 30 * n) % 86_400},{word}"),
    "json with a unix start": json.dumps({"start_time": at(20).timestamp(), "stages": WORDS[20:]}),
    "title in cells": late("Start date,14.03.2024\nStart time,23:50\nonset,stage", lambda n, w: f"{30 * n - 600},{w}"),
    "title without a keyword": late("# Night of 2024-03-14 23:50:00", lambda n, word: word),
    "mne text": late(
        f"# MNE-Annotations\n# orig_time : {at(20)}\n# onset, duration, description",
        lambda n, word: f"{30.0 * n - 600},30.0,{word}",
    ),
    "remlogic": late(
        "RemLogic Event Export\nPatient:\tN 3\nRecording Date:\t14/03/2024\n\nEvents Included:\nMCAP-A1\nSLEEP-S0\n\n"
        "Scoring Session:\nScoring Time:\t01/04/2024 - 12:00:00\n\n"
        "Sleep Stage\tPosition\tTime [hh:mm:ss]\tEvent\tDuration[s]\tLocation",
        lambda n, w: (
            f"{w}\tUnknown Position\t{at(n):%H.%M.%S}\tSLEEP-{REMLOGIC[w]}\t30\tROC-LOC\n"
            f"{w}\tLeft\t{at(n + 0.5):%H.%M.%S}\tMCAP-A1\t40\tEEG-Fp2-F4"
        ),
    ),
    "remlogic in french": late(
        "RemLogic Event Export\n\nHeure [hh:mm:ss]\tEvénement\tDurée[s]",
        lambda n, word: f"{at(n):%Y-%m-%dT%X.000000}\tSLEEP-{REMLOGIC[word]}\t30",
    ),
    "domino": late(
        "Signal ID: SchlafProfil\\profil\nStart Time: 3/14/2024 11:50:00 PM\nUnit: \n"
        "Events list: N4,N3,N2,N1,REM,Wake,Movement\nRate: 30 s\n",
        lambda n, word: f"{at(n):%X},000; {word}",
    ),
    "polyman": late(
        "Date, Time, Recording onset, Duration, Annotation, Linked channel\n01.01.01, 23.45.00, 300, 0, Lights off, F4",
        lambda n, word: f"01.01.01, {at(n):%H.%M.%S}, {30 * n}, 30, Sleep stage {word},",
    ),
    "wonambi csv": late(
        "Wonambi v7\nclock start time,start,end,stage", lambda n, w: f"{at(n):%X},{30 * n},{30 * n + 30},{w}"
    ),
    "yasa json": json.dumps({"values": WORDS[20:], "n_stages": 5, "freq": "30s", "start": at(20).isoformat()}),
    "edf+": annotations(at(20)),
    "edf+ without a date": annotations(at(20), date=False),
    "edf+ with another date": annotations(at(20).replace(year=1999)),
}


@pytest.mark.parametrize("layout", STARTS_LATE)
def test_a_hypnogram_that_starts_late_keeps_its_place(read, layout):
    assert read(STARTS_LATE[layout]) == LATE


def clocked(start, first=0, form="%X"):
    return epochs("time,stage", lambda n, word: f"{at(n, start):{form}},{word}", first)


@pytest.mark.parametrize("first", [40, 50])
def test_scoring_may_start_at_or_after_midnight(read, first):
    assert read(clocked(START, first)) == [-1] * first + CODES[first:]


def test_a_recording_that_is_part_of_the_scored_night_gets_that_part(read):
    assert read(clocked(START), start=at(50), duration_s=900) == CODES[50:80]


def test_scoring_that_ends_early_is_filled_up_with_a_warning(read, caplog):
    assert read(clocked(START, 20), duration_s=4200) == LATE + [-1] * 20
    assert "ends 10.0 min before" in caplog.text


def test_a_recording_without_a_date_still_has_its_time_of_day(read, tmp_path):
    edfio.Edf([edfio.EdfSignal(np.zeros(3600), 1)], starttime=time(23, 40)).write(tmp_path / "night.edf")
    assert read(annotations(at(20)), start=RecordingSource(tmp_path / "night.edf").clock_start) == LATE


@pytest.mark.parametrize(
    ("content", "start", "notice"),
    [
        (clocked(at(900)), START, "cannot both be right"),
        (annotations(datetime(2019, 5, 5, 12), first=0), START, "cannot both be right"),
        (annotations(datetime(2019, 5, 5, 23, 40), first=0), START, "time of day"),
        (clocked(START), None, "no start time"),
        (clocked(START), datetime(1985, 1, 1), "no start time"),
        (clocked(at(120), form="%F %X"), START, "time zone"),
        (clocked(START, form="%F %X"), datetime(2024, 3, 14, 18, 10, tzinfo=UTC), "time zone"),
    ],
    ids=range(7),
)
def test_a_start_that_cannot_be_right_is_not_followed_and_the_user_is_told(read, caplog, content, start, notice):
    assert read(content, start=start) == CODES
    assert notice in caplog.text


def test_an_anonymised_midnight_is_no_start(read):
    assert read(annotations(datetime(1985, 1, 1), first=0)) == CODES


def test_two_zones_are_compared_as_instants(read):
    start = START.replace(tzinfo=timezone(timedelta(hours=2))).astimezone(UTC)
    assert read(late("time,stage", lambda n, word: f"{at(n)}+02:00,{word}"), start=start) == LATE


def test_the_end_of_summer_time_does_not_fold_the_night(read):
    start = datetime(2024, 10, 27, 2, 30)
    assert read(epochs("time,stage", lambda n, w: f"{at(n - 120 * (n >= 60), start):%X},{w}"), start=start) == CODES


@pytest.mark.parametrize(
    ("stated", "start"),
    [
        ("2020-01-05 00:00:00", START),
        ("2024-05-20 23:55:07", START),
        ("1985-01-01 00:00:00", START),
        ("2024-03-15 00:00:00", datetime(2024, 3, 15, 0, 10)),
    ],
)
def test_a_made_up_start_does_not_move_a_hypnogram_of_the_recordings_length(read, caplog, stated, start):
    assert read(epochs(f"Start: {stated}\nonset,stage", lambda n, word: f"{30 * n},{word}"), start=start) == CODES
    assert "counted from the recording's start" in caplog.text


def test_a_few_long_runs_with_no_headings_keep_their_ends(read):
    assert read("0,90,W\n90,210,N1\n210,1680,N2\n1680,3600,N3\n") == [0] * 3 + [1] * 4 + [2] * 49 + [3] * 64


def test_a_list_of_twenty_second_epochs_is_told_by_its_length(read):
    assert read("W\n" * 90 + "N2\n" * 90) == [0] * 60 + [2] * 60


@pytest.mark.parametrize("title", ["Epoch length: 20 s", "# scored in 20-second epochs", "epoch_length_s,20"])
def test_a_stated_epoch_length_holds_for_a_part_of_the_night(read, title):
    assert read(f"{title}\n" + "W\n" * 30 + "N2\n" * 30) == [0] * 20 + [2] * 20


def test_a_list_that_fits_no_reading_is_refused_until_stage_seconds_is_given(read):
    with pytest.raises(StreamsleepError, match=r"lasts 600\.0 min .* recording lasts 60\.0 min.*--stage-seconds"):
        read(every(3))
    assert read(every(3), stage_seconds=3) == CODES
    with pytest.raises(StreamsleepError, match="--stage-seconds"):
        read(every(30), duration_s=7200)
    assert read(every(30), duration_s=7200, stage_seconds=30) == CODES + [-1] * 120


@pytest.mark.parametrize(("layout", "seconds"), [("runs in minutes, unsaid", 60), ("runs in epochs, unsaid", 30)])
def test_stage_seconds_gives_the_unit_of_runs(read, layout, seconds):
    with pytest.raises(StreamsleepError, match="--stage-seconds"):
        read(WHOLE[layout], duration_s=9900)
    assert read(WHOLE[layout], duration_s=9900, stage_seconds=seconds)[:121] == [*CODES, -1]


def test_a_few_rows_in_seconds_are_not_stretched_over_the_night(read):
    assert read("onset,stage\n0,W\n30,W\n60,N1\n90,N2\n") == [0, 0, 1, 2]


def test_empty_lines_are_unscored_epochs_if_the_night_is_too_short_without_them(read):
    assert read("W\n" * 50 + "\n" * 10 + "N2\n" * 60) == [0] * 50 + [-1] * 10 + [2] * 60
    assert read(every(30).replace("N3\n", "N3\n\n")) == CODES


def test_lights_on_ends_the_last_of_a_list_of_changes(read):
    assert read("onset,stage\n0,W\n90,N2\n300,Lights on\n")[:11] == [0] * 3 + [2] * 7 + [-1]


@pytest.mark.parametrize(
    "content",
    [
        every(30).replace("N1\nN2", "N1\nNN2", 1),
        every(30).replace("N1", "Light"),
        WHOLE["changes"].replace("N3", "Tief"),
        WHOLE["mm:ss"].replace("N3", "Tief"),
    ],
    ids=range(4),
)
def test_an_unknown_word_that_takes_a_stages_place_is_not_passed_over(read, content):
    with pytest.raises(StreamsleepError, match="whose meaning is unknown"):
        read(content)


@pytest.mark.parametrize("header", ["stage,duration\n", ""])
def test_a_run_without_its_length_is_refused(read, header):
    with pytest.raises(StreamsleepError, match="line"):
        read(header + "W,\nN1,120\nN2,1470\nN3,1920\n")


def test_a_saved_array_is_a_list_of_stages(tmp_path):
    np.save(tmp_path / "stages.npy", np.array(CODES, float))
    assert read_hypnogram(tmp_path / "stages.npy", stage_codes="aasm").tolist() == CODES


def test_the_user_can_say_that_a_word_is_an_event(read):
    assert read("W\nDog\nN1\n", duration_s=None, stage_codes="Dog=event") == [0, 1]


@pytest.mark.parametrize("marker", ["S  1", "Stimulus/S  2", "S1", "R", "3"])
def test_a_stimulus_marker_is_no_stage(read, marker):
    markers = [edfio.EdfAnnotation(30 * n + 2, None, marker) for n in range(120)]
    stages = [edfio.EdfAnnotation(30 * n, 30, word) for n, word in enumerate(WORDS) if n >= 20]
    assert read(edfio.Edf([], annotations=markers + stages).to_bytes()) == LATE


def test_brainvision_markers_hold_stages_only_if_they_name_them(read, tmp_path):
    (tmp_path / "night.vhdr").write_text("[Common Infos]\nSamplingInterval=4000\n")
    title = "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\nMk1=Stimulus,S  1,900,1,0"
    assert read(epochs(title, lambda n, word: f"Mk{n + 2}=Comment,{word},{7500 * n + 1},1,0")) == CODES
    with pytest.raises(StreamsleepError, match="no sleep stages"):
        read(title)


def test_visbrains_description_and_elans_header_explain_their_numbers(read, tmp_path):
    numbers = "".join(f"{[0, 1, 2, 3, 5][code]}\n" * 30 for code in CODES)
    assert read("time_base 1.000000\nsampling_period 0.01\nepoch_nb 3600\nepoch_list\n" + numbers) == CODES
    (tmp_path / "night_description.txt").write_text("time 1.0\nW 0\nN1 1\nN2 2\nN3 3\nREM 5\nArt -1\n")
    assert read(numbers, duration_s=None) == CODES


def test_the_files_of_other_programs_mean_what_their_readme_says(shared_data):
    folder = shared_data / "troubles"
    night = RecordingSource(folder / "night.edf")
    expected = read_hypnogram(folder / "hypnograms" / "expected.csv").tolist()
    for path in sorted((folder / "hypnograms").iterdir()):
        codes = "aasm" if ".aasm." in path.name else None
        stages = read_hypnogram(path, stage_codes=codes, start=night.clock_start, duration_s=night.duration_s)
        assert stages.tolist() == ([-1] * 20 + expected[20:] if path.name.startswith("late_") else expected), path.name


@pytest.mark.parametrize(
    ("head", "piece"),
    [("", "W\n"), ("", "\n"), ("[", "0,"), ("<a>", "<b/>")],
    ids=range(4),
)
def test_thirty_mebibytes_are_refused_in_little_memory(tmp_path, head, piece):
    (tmp_path / "huge").write_text(head + piece * (30 * 2**20 // len(piece)))
    tracemalloc.start()
    try:
        with pytest.raises(StreamsleepError, match="limit for a hypnogram"):
            read_hypnogram(tmp_path / "huge")
        assert tracemalloc.get_traced_memory()[1] < 60e6
    finally:
        tracemalloc.stop()
