from streamsleep.sleep.summary import Summary, summarise


def test_a_night_is_summed_up_with_unscored_time_as_neither_sleep_nor_wake():
    minutes = {"W": 3.5, "N1": 0.5, "N2": 2.0, "N3": 1.0, "REM": 1.5, "UNS": 1.5}
    assert summarise("UWW122WW33U2RRUW2RWW") == Summary(10.0, 5.0, 50.0, 1.5, 4.5, 1.5, 2, minutes)


def test_latencies_are_unknown_before_sleep():
    for hypnogram in ("", "WWU"):
        summary = summarise(hypnogram)
        assert (summary.sleep_latency_min, summary.rem_latency_min, summary.efficiency_percent) == (None, None, 0)
