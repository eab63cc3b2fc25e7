from datetime import datetime, time

import pytest

from streamsleep import Stage
from streamsleep.cues.rules import Condition, Reading, Rule
from streamsleep.stages import STAGE_LETTERS

STAGES = {letter: stage for stage, letter in STAGE_LETTERS.items()}


def firings(readings, *, now=0.0, **settings):
    condition, fired = Condition(Rule(name="cue", **{"stages": frozenset([Stage.N3])} | settings)), []
    for reading in readings:
        condition.read(reading)
        if condition.is_due(now):
            condition.fire()
            fired.append(reading.at_s)
    return fired


def epochs(letters, step_s=30):
    return [Reading(30 + step_s * n, STAGES[letter], 0.9) for n, letter in enumerate(letters)]


@pytest.mark.parametrize(
    ("letters", "settings", "expected"),
    [
        ("2332", {}, [60, 90]),
        ("333233333", {"held_s": 120}, [240, 270]),
        ("33U333", {"held_s": 90}, [180]),
        ("3333333", {"cooldown_s": 90}, [30, 120, 210]),
        ("3333333", {"max_count": 2}, [30, 60]),
        ("3333333", {"after_s": 90, "before_s": 150}, [90, 120, 150]),
        ("333", {"min_confidence": 0.91}, []),
        ("UUU", {"stages": frozenset(Stage)}, []),
    ],
)
def test_a_rule_fires_when_all_its_conditions_hold(letters, settings, expected):
    assert firings(epochs(letters), **settings) == expected


def test_nowcasts_fire_between_epochs_but_never_twice_for_one_moment():
    doubled = [reading for reading in epochs("3333333", step_s=5) for _ in range(2)]
    assert firings(doubled, held_s=45, cooldown_s=0) == [45, 50, 55, 60]


def test_a_late_reading_never_fires_but_counts_as_held():
    readings = epochs("33333")
    readings[1] = Reading(60, Stage.N3, 0.9, late_s=11)
    assert firings(readings) == [30, 90, 120, 150]
    assert firings(readings, held_s=60) == [90, 120, 150]


def test_a_hole_in_the_readings_ends_a_hold():
    readings = epochs("33333")
    del readings[2]
    assert firings(readings, held_s=90) == []


@pytest.mark.parametrize(("hour", "fires"), [(22, False), (23, True), (0, True), (2, True), (3, False), (12, False)])
def test_a_window_may_span_midnight(hour, fires):
    now = datetime(2026, 1, 10, hour).timestamp()
    assert bool(firings(epochs("3"), now=now, opens=time(23), closes=time(3))) is fires
