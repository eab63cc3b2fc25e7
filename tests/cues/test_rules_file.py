from datetime import time
from pathlib import Path

import pytest

from streamsleep import Stage, StreamsleepError
from streamsleep.cues.rules_file import read_rules

EXAMPLE = Path(__file__).parents[2] / "examples" / "rules.toml"
CUE = '[[rule]]\nname = "cue"\nstage = "N3"\n'


def read(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "rules.toml").write_bytes(text.encode(encoding))
    return read_rules(path)


def test_the_example_has_two_cues_and_an_alarm():
    deep, rem, alarm = read_rules(EXAMPLE)
    assert (deep.stages, deep.held_s, deep.before_s, deep.max_count) == ({Stage.N3}, 120, 4 * 3600, 50)
    assert (rem.stages, rem.after_s, rem.cooldown_s, rem.alarm) == ({Stage.REM}, 4 * 3600, 900, False)
    assert (alarm.stages, alarm.opens, alarm.closes, alarm.alarm) == ({Stage.N1, Stage.N2}, time(6, 30), time(7), True)


def test_a_rule_on_a_wave_needs_no_stage_and_its_sound_lies_beside_the_file(tmp_path):
    [rule] = read(
        tmp_path, '[[rule]]\nname = "a"\non = "Slow wave"\nlatency_ms = 40\nsound = "a.wav"\nmax_volume = 0.05'
    )
    assert (rule.on, rule.stages, rule.latency_s) == ("slow_wave", {Stage.N2, Stage.N3}, 0.04)
    assert (rule.sound, rule.volume) == (tmp_path / "a.wav", 0.05)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_by_a_word_processor_reads_like_a_clean_one(tmp_path, encoding):
    text = EXAMPLE.read_text().replace("\n", "\r\n").replace('"N3"', "“n3”").replace(" = ", "\xa0= ")
    assert read(tmp_path, text, encoding) == read_rules(EXAMPLE)


def test_a_name_is_kept_to_the_letter_or_its_code_page_refused(tmp_path):
    assert read(tmp_path, CUE.replace("cue", "“5 µV²”"))[0].name == "“5 µV²”"
    with pytest.raises(StreamsleepError, match="Save it as UTF-8"):
        read(tmp_path, CUE.replace("cue", "сон"), "cp1251")


@pytest.mark.parametrize("written", ['"18:30"', '"6:30 PM"', '"18.30"', "18:30:00"])
def test_times_of_day_may_be_written_as_people_write_them(tmp_path, written):
    assert read(tmp_path, f'{CUE}from = {written}\nuntil = "12:00 am"')[0].opens == time(18, 30)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "[[rule]]"),
        (CUE.replace("rule", "rules"), '"rules" stands outside'),
        (CUE + "cooldown = 5", "Use cooldown_s"),
        (CUE.replace("N3", "UNS"), "stage is 'UNS'"),
        (CUE + "min_confidence = 80", "from 0 to 1"),
        (CUE + "held_s = nan", "held_s"),
        (CUE + 'alarm = "false"', "true or false"),
        (CUE + "max_count = 0", "max_count"),
        (CUE + 'from = "25:00"', "time of day"),
        (CUE + "from = 6:30", "line 4"),
        (CUE + 'from = "06:30"', "both from and until"),
        (CUE + "after_min = 10\nbefore_min = 5", "empty"),
        (CUE + "alarm = true", "deadline"),
        (CUE + 'on = "k_complex"', '"slow_wave" or "spindle"'),
        (CUE + "phase_deg = 0", 'without on = "slow_wave"'),
        (CUE + 'on = "slow_wave"\ndelay_s = 1', 'without on = "spindle"'),
        (CUE.replace("N3", "REM") + 'on = "spindle"', "only in N2 and N3"),
        (CUE + 'on = "slow_wave"\ncooldown_s = 0', "twice"),
        (CUE + 'on = "slow_wave"\nlatency_ms = 2000', "from 0 to 500"),
        (CUE + 'sound = "pink"\nvolume = 0.5', "ceiling"),
        (CUE + "sham = 50", "from 0 to 1"),
        (CUE + 'sound = "pink"\nalarm = true\nbefore_min = 5', "chime"),
        (CUE + CUE, "rule 2: another is named"),
        ('[[rule]]\nname = "cue"', "no stage"),
        ("a = " + "[" * 5000, "no valid TOML"),
    ],
    ids=lambda text: text[-20:],
)
def test_a_doubtful_rule_is_refused_with_its_cause(tmp_path, text, words):
    with pytest.raises(StreamsleepError) as refusal:
        read(tmp_path, text)
    assert words in str(refusal.value)
