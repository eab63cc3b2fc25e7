"""Words that are no known stage: events in any language, and first lines that may be epochs."""

from datetime import datetime, timedelta

import edfio
import pytest

from streamsleep.errors import StreamsleepError
from streamsleep.formats.hypnograms import read_hypnogram

START = datetime(2024, 3, 14, 23, 40)
CODES = [0] * 3 + [1] * 4 + [2] * 50 + [3] * 40 + [4] * 23
WORDS = [["W", "N1", "N2", "N3", "REM"][code] for code in CODES]


@pytest.fixture
def read(tmp_path):
    def write_and_read(lines, duration_s=3600, **options):
        (tmp_path / "night.txt").write_text("\n".join(lines) + "\n", "utf-16")
        return read_hypnogram(tmp_path / "night.txt", start=START, duration_s=duration_s, **options).tolist()

    return write_and_read


EXPORTS = {
    "French": ("Heure de début,Heure de fin,Événement,Durée", "Éveil", "Micro-éveil", "Désat", "Mouvement"),
    "German": ("Anfangszeit,Endzeit,Ereignis,Dauer", "Wach", "Entsättigung", "Rückenlage", "Bewegung"),
    "Spanish": ("Hora de inicio,Hora de finalización,Evento,Duración", "Vigilia", "Ronquido", "Despertar", "A. Mixta"),
    "Italian": ("Ora di inizio,Ora di fine,Evento,Durata", "Veglia", "Risveglio", "Russamento", "Artefatto"),
    "Dutch": ("Starttijd,Eindtijd,Gebeurtenis,Duur", "Wakker", "Snurken", "Beweging", "Rugligging"),
    "Japanese": ("開始時刻,終了時刻,イベント,持続時間", "覚醒", "いびき", "体動", "仰臥位"),
    "Czech": ("Čas začátku,Čas konce,Událost,Trvání", "Bdění", "Chrápání", "Pohyb", "Záda"),
}


@pytest.mark.parametrize(("every_s", "separator"), [(600, ","), (41, ";")])
@pytest.mark.parametrize("language", EXPORTS)
def test_events_among_timed_stages_are_passed_over_in_any_language(read, language, every_s, separator, caplog):
    headings, wake, *events = EXPORTS[language]
    spans = [(onset_s, [4, 12.5, 300, 30][n % 4], events[n % 3]) for n, onset_s in enumerate(range(0, 3300, every_s))]
    spans += [(30 * n, 30, wake if word == "W" else word) for n, word in enumerate(WORDS)]
    times = "{:%d/%m/%Y %X},{:%d/%m/%Y %X}".format
    rows = [
        f"{times(START + timedelta(seconds=at_s), START + timedelta(seconds=at_s + length_s))},{word},{length_s},"
        for at_s, length_s, word in sorted(spans, key=lambda span: span[0])
    ]
    assert read([line.replace(",", separator) for line in (f"{headings},", "[],[],[],[s],", *rows)]) == CODES
    assert "WARNING" not in caplog.text


def test_of_two_clock_times_under_foreign_headings_the_earlier_is_the_start(read):
    times = [f"{START + timedelta(seconds=30 * n):%X}" for n in range(121)]
    rows = [f"{word},{times[n + 1]},{times[n]}" for n, word in enumerate(WORDS)]
    assert read(["Tapahtuma,Loppu,Alku", *rows]) == CODES


@pytest.mark.parametrize("count", [1, 2, 70])
@pytest.mark.parametrize("word", ["L", "-"])
def test_lunas_lights_and_dashes_are_unscored_epochs(read, word, count):
    expected = [-1] * count + CODES[count:-1] + [-1]
    assert read(["Subject 7", *[word] * count, *WORDS[count:-1], word]) == expected


def test_l_among_stages_without_numbers_may_be_light_sleep(read):
    with pytest.raises(StreamsleepError, match="'L', 'D'"):
        read(["W", "L", "D", "R"] * 30)


@pytest.mark.parametrize("count", [1, 2, 9])
@pytest.mark.parametrize("word", ["X", "N", "Pas coté", "Lights on", "Vaka"])
def test_first_lines_that_the_night_needs_are_never_taken_for_a_title(read, word, count):
    lines = [word] * count + WORDS[count:]
    with pytest.raises(StreamsleepError, match=f"'{word}', whose meaning"):
        read(lines)
    assert read(lines, stage_codes=f"{word}=UNS") == [-1] * count + CODES[count:]


def test_a_first_run_with_an_unknown_word_does_not_move_the_later_ones(read):
    with pytest.raises(StreamsleepError, match="'X'"):
        read(["X,30", "W,60", "N1,120", "N2,1500", "N3,1200", "REM,690"])


def test_a_title_is_reported_only_if_the_night_is_not_complete_without_it(read, caplog):
    assert read(["My night", *WORDS]) == CODES and not caplog.text
    assert read(["My night", *WORDS[:110]]) == CODES[:110] and "My night" in caplog.text


@pytest.mark.parametrize("above", [[""], ["stage", '""'], ["---"], ["This one was never scored"]])
def test_any_first_line_that_the_night_lacks_is_reported(read, above, caplog):
    assert read([*above, *WORDS]) == CODES and not caplog.text
    assert read([*above, *WORDS[1:]]) == CODES[1:] and "for a title" in caplog.text


def test_an_unknown_first_line_is_named_with_the_later_ones(read):
    with pytest.raises(StreamsleepError, match="'Foo', 'Bar'"):
        read(["Foo", "W", "Bar", *WORDS[3:]])


@pytest.mark.parametrize("row", ["{1}", "{0},{1}"])
@pytest.mark.parametrize("first", ["Light", "Leicht"])
def test_all_unknown_words_are_named_at_once(read, row, first):
    words = [{"N1": first, "N3": "Djup", "REM": "Traum"}.get(word, word) for word in WORDS]
    with pytest.raises(StreamsleepError, match=f"'{first}', 'Djup', 'Traum'"):
        read([row.format(30 * n, word) for n, word in enumerate(words)])


def test_an_unknown_annotation_that_stands_in_for_a_stage_is_reported(tmp_path, caplog):
    spans = [(0, 60, "Vaka"), (60, 90, "N2"), (90, 30, "Hrotur")]
    edfio.Edf([], annotations=[edfio.EdfAnnotation(*span) for span in spans]).write(tmp_path / "night.edf")
    assert read_hypnogram(tmp_path / "night.edf").tolist() == [-1, -1, 2, 2, 2]
    assert "Vaka" in caplog.text and "Hrotur" not in caplog.text


@pytest.mark.parametrize("cropped_s", [30, 300])
@pytest.mark.parametrize("kept", [110, 60])
@pytest.mark.parametrize("counts_from", ["the old start", "the old start, uncropped", "the new start"])
def test_a_hypnogram_of_a_cropped_recording_may_count_from_either_start(read, cropped_s, kept, counts_from):
    first = cropped_s // 30
    epochs = range(120) if "uncropped" in counts_from else range(first, first + kept)
    rows = [f"{30 * n - cropped_s * ('new' in counts_from)},30,{WORDS[n]}" for n in epochs]
    stages = read(["onset,duration,description", *rows], duration_s=30 * kept, cropped_s=cropped_s)
    assert stages == CODES[first : first + kept]
