"""Events, timed cues and the alarm, in the running command."""

import json
import signal
import time
from itertools import groupby

import numpy as np
from bedroom import Bedroom
from engines import new_engine
from live_runs import RATE, Client, Command, Outlet, csv_rows, unique_name, write_edf
from servers import wait_until
from typer.testing import CliRunner

import streamsleep
from streamsleep import Stage
from streamsleep.cli.main import build_app
from streamsleep.cues.engine import RuleEngine
from streamsleep.cues.options import CueOptions
from streamsleep.messages.cue_events import Detection
from streamsleep.offline.report.spectra import measure_spectra
from streamsleep.offline.report.waves import measure_waves
from streamsleep.scoring.model import Model
from streamsleep.sleep.events.event import COLUMNS, as_table
from streamsleep.sources.delivery import Delivery
from streamsleep.sources.simulator import simulated_eeg
from streamsleep.stream.chunk import Chunk
from streamsleep.stream.clock import Clock
from streamsleep.stream.montage import choose_montage

RULE = '[[rule]]\nname = "wave"\non = "slow_wave"\nsham = 0.5\nblock_cues = 1\nbackoff_s = 2\n'
LIST_MODULES = "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))"


def test_events_and_cues_reach_mqtt_lsl_the_store_and_the_report_and_equal_the_files(tmp_path, free_port):
    import edfio
    import pylsl

    sleep = np.concatenate([simulated_eeg(180, RATE, Stage.N2), simulated_eeg(180, RATE, Stage.N3)])
    recording = write_edf(tmp_path / "night.edf", sleep)
    (rules := tmp_path / "rules.toml").write_text(RULE)
    name, origin = unique_name(), 5000.0
    options = ["--port", free_port, "--no-web", "--lsl-markers", "--events", "--rules", rules]
    with Command("run", "--lsl-stream", name, *options) as scorer:
        [found] = pylsl.resolve_byprop("name", f"streamsleep-{name}", timeout=120)
        (inlet := pylsl.StreamInlet(found)).open_stream(60)
        with Client(free_port) as client:
            (outlet := Outlet(name, origin=origin)).push(edfio.read_edf(recording).signals[0].data.astype("f4"))
            client.await_epoch(11)
            assert scorer.stop() == 0
            client.final_stages(12)
        news = client.on("event") + client.on("trigger")
        markers = [inlet.pull_sample(60) for _ in news + client.on("stage") + client.on("revision")]
        inlet.close_stream()
    del outlet
    stamps = {text: stamp for [text], stamp in markers if "kind" in json.loads(text)}
    assert len(stamps) == len(news)
    for text, stamp in stamps.items():
        assert (message := json.loads(text)) in news
        assert abs(stamp - origin - message.get("onset_s", message.get("at_s"))) < 0.005
    assert 'the rule "wave" fires' in scorer.stderr

    table = tmp_path / "events.csv"
    assert CliRunner().invoke(build_app(), ["events", str(recording), "--out", str(table)]).exit_code == 0
    night = streamsleep.load_night("last")
    complete = sorted((e for e in client.on("event") if e["status"] == "complete"), key=lambda e: e["onset_s"])
    assert csv_rows(table) == [{key: str(event[key]) for key in COLUMNS} for event in complete]
    assert table.read_text() == as_table(night.events) and len(night.live_events) == len(complete)
    assert {row["kind"] for row in csv_rows(table)} == {"spindle", "slow_wave"}

    waves = measure_waves(night, measure_spectra(night))
    assert sorted(waves.cues) == [("wave", False), ("wave", True)]
    at_zero = np.argmin(abs(waves.times_s))
    assert all(average.mean_uv[at_zero] > 10 for average in waves.cues.values()), "cues land on the crest"
    assert waves.averages["slow_wave"].mean_uv[at_zero] < -30
    assert dict(waves.facts)["Spindles"] == str(sum(event["kind"] == "spindle" for event in complete))


def test_an_alarm_rings_after_a_kill_that_spans_its_deadline_and_no_detector_is_imported(tmp_path, free_port):
    deadline = time.strftime("%H:%M", time.localtime(time.time() + 7200))
    options = ["--mqtt", "--port", free_port, "--no-web", "--no-ring", "--store", tmp_path, "--alarm", deadline]
    with Command("run", *options) as scorer:
        scorer.says('the alarm "alarm" rings by')
        wait_until((saved := tmp_path / "alarms-0.json").exists, what="the file of alarms")
        scorer.stop(signal.SIGKILL)
    state = json.loads(saved.read_text())
    state["alarms"][0]["deadline"] = time.time() - 60
    saved.write_text(json.dumps(state))
    with Command("run", *options, prelude=LIST_MODULES) as scorer:
        scorer.says('the alarm "alarm" rings for "scorer"')
        assert scorer.stop() == 0
    loaded = scorer.stderr.split()
    assert "streamsleep.cues.engine" in loaded
    unwanted = "cues.waves", "cues.audio.player", "cues.webhook", "sleep.events.detector", "sleep.events.phase"
    assert not {"sounddevice", *(f"streamsleep.{name}" for name in unwanted)} & set(loaded)


def test_an_alarm_from_the_page_outlasts_another_flag_and_ends_with_off(tmp_path, free_port):
    options = ["--mqtt", "--port", free_port, "--no-web", "--no-ring", "--store", tmp_path]
    (room := Bedroom(at=time.time())).set_alarm(room.now + 3600, room.now + 3600)
    room.engine.close()
    (saved := tmp_path / "alarms-0.json").write_text(json.dumps(room.saved))
    for alarm, notice, is_kept in [("07:00", "as set on the page", True), ("off", "cancelled by --alarm off", False)]:
        with Command("run", *options, "--alarm", alarm) as scorer:
            assert scorer.says(notice).stop() == 0
        assert saved.exists() == is_kept


def test_live_events_equal_the_files_while_the_scorer_moves_between_electrodes(tmp_path):
    import edfio

    names = "C3-A2", "C4-A1"
    sleep = [simulated_eeg(480, RATE, Stage.N2, seed) for seed in range(2)]
    sleep[1][: 30 * RATE] = 0
    sleep[1][310 * RATE : 390 * RATE] = 0
    signals = [
        edfio.EdfSignal(x.astype(float), RATE, label=n, physical_dimension="uV")
        for n, x in zip(names, sleep, strict=True)
    ]
    edfio.Edf(signals).write(tmp_path / "two.edf")
    night, events = streamsleep.score(tmp_path / "two.edf"), []
    rules = RuleEngine(CueOptions(events=True), Clock(), events.append)
    engine = new_engine(Model(), [rules])
    engine.accept(Delivery("band", Chunk(night.samples, RATE, 0), names, "night", montage=choose_montage(names)))
    engine.close()
    assert len(list(groupby(label.channel for label in night.labels))) >= 3
    sightings = [event.sighting for event in events if isinstance(event, Detection)]
    live = sorted(sighting.event.onset_s for sighting in sightings if sighting.status == "complete")
    assert live == [event.onset_s for event in night.events] != []
