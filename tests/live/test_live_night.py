"""The main job, end to end, on real liblsl and real brokers."""

import json
import re

import numpy as np
import pytest
from live_runs import RATE, Client, Command, csv_rows, eeg, final_stages, packets, run, score, unique_name, write_edf
from servers import wait_until

from streamsleep.sources.recording import RecordingSource


@pytest.fixture(scope="module")
def scored(real_night, cli, tmp_path_factory):
    out = tmp_path_factory.mktemp("scored") / "night.csv"
    assert cli("score", real_night, "--out", out).returncode == 0
    return csv_rows(out)


def test_score_marks_the_flat_epochs_and_no_others(real_night, scored):
    epochs = np.concatenate([chunk.samples[0] for chunk in RecordingSource(real_night).chunks()]).reshape(-1, 30 * 128)
    flat = np.ptp(epochs, axis=1) == 0
    assert flat.sum() == 65
    assert [(row["stage"] == "UNS", row["quality"]) for row in scored] == [(f, "flat" if f else "ok") for f in flat]


@pytest.mark.parametrize("transport", ["lsl", "mqtt"])
def test_a_replayed_night_reaches_a_subscriber_with_the_labels_of_score(real_night, scored, mosquitto, cli, transport):
    name = unique_name()
    source = ["--lsl-stream", name] if transport == "lsl" else ["--mqtt"]
    with Client(mosquitto.port) as client, run(mosquitto, *source, "--exit-when-idle", 4) as scorer:
        if transport == "mqtt":
            scorer.says("ready")
        replay = cli(
            "replay", real_night, "--to", transport, "--name", name, "--speed", "max", "--broker", mosquitto.url
        )
        assert (replay.returncode, scorer.wait()) == (0, 0)
        assert client.final_stages(len(scored), name) == [row["stage"] for row in scored]
        assert [label["stage"] for label in client.on("stage")] == [row["provisional"] for row in scored]
        assert [event for event in scorer.events if event["status"] == "final"] == list(client.finals().values())


def test_the_embedded_broker_serves_devices_and_late_subscribers(tmp_path, cli, free_port):
    recording, url = write_edf(tmp_path / "night.edf", eeg(24)), f"mqtt://127.0.0.1:{free_port}"
    with Command("run", "--mqtt", "--port", free_port, "--no-web") as scorer:
        scorer.says("ready")
        with Client(free_port) as client:
            assert (
                cli("replay", recording, "--to", "mqtt", "--speed", "max", "--json-packets", "--broker", url).returncode
                == 0
            )
            stages = client.final_stages(24, "Headband")
            wait_until(lambda: client.states()[-1] == "offline")
        with Client(free_port) as late:
            wait_until(lambda: len(late.messages) >= 4)
            hypnogram = late.on("hypnogram")[0]
            assert (hypnogram["stages"], hypnogram["final"]) == ("".join(s[-1].replace("M", "R") for s in stages), 24)
            assert late.on("summary")[0]["time_in_bed_min"] == 12
            assert late.on("stage")[0]["epoch"] == 23
        assert scorer.stop() == 0
    assert any(re.fullmatch(r"\d\d:\d\d:\d\d  Headband  epoch 23 +\w+ +\d+%  final\n", line) for line in scorer.lines)


def test_devices_are_scored_apart_and_a_malformed_packet_disturbs_none(mosquitto):
    as_json = [
        json.dumps({"session": "s", "rate": RATE, "index": start, "unit": "mV", "samples": (piece / 1000).tolist()})
        for start, piece in zip(range(0, 10**6, 2560), eeg(12, 2).reshape(-1, 2560).astype(float), strict=False)
    ]
    garbage = [b"", b"{", b'{"session": "night", "rate": 5, "index": 0, "samples": [1]}', bytes(2_000_000)]
    with Client(mosquitto.port) as client, run(mosquitto, "--mqtt").says("ready") as scorer:
        for one, other in zip(packets(eeg(12, 1)), as_json, strict=True):
            client.publish("one", [one, *garbage[:3]])
            client.publish("other", [other])
        client.publish("broken", garbage)
        client.publish("last", packets(eeg(1)))
        client.await_epoch(0, "last")
        assert scorer.stop() == 0
        assert client.final_stages(12, "one") == final_stages(score(eeg(12, 1)))
        assert client.final_stages(12, "other") == final_stages(score(eeg(12, 2)))
    assert f"dropped packets: {36 * 3 + 4} malformed" in scorer.stderr


def test_nowcasts_come_every_hop_and_leave_the_labels_alone(mosquitto):
    with Client(mosquitto.port) as client, run(mosquitto, "--mqtt", "--hop", 5).says("ready") as scorer:
        client.publish("band", packets(eeg(14), size=3333))
        client.await_epoch(13)
        assert scorer.stop() == 0
        client.final_stages(14)
    nowcasts = client.on("nowcast")
    assert [nowcast["onset_s"] for nowcast in nowcasts] == list(range(0, 13 * 30 + 1, 5))
    assert {nowcast["quality"] for nowcast in nowcasts} == {"ok"}
    labels = client.on("stage")
    assert [nowcast["probabilities"] for nowcast in nowcasts[::6]] == [label["probabilities"] for label in labels]
    five_seconds_on = [a["stage"] == b["stage"] for a, b in zip(nowcasts[1::6], labels[:-1], strict=True)]
    assert np.mean(five_seconds_on) > 0.6
    expected = [(label.epoch, label.stage, label.status, label.probabilities) for label in score(eeg(14))]
    assert [(e["epoch"], e["stage"], e["status"], e["probabilities"]) for e in scorer.events] == expected


@pytest.mark.parametrize("simulated", [True, False])
def test_the_demo_plays_a_night_through_the_broker(tmp_path, simulated):
    recording = [] if simulated else [write_edf(tmp_path / "night.edf", eeg(12))]
    with Command("demo", *recording, "--speed", "max", "--json", "--port", 0, "--web-port", 0, "--seed", 0) as demo:
        assert demo.wait() == 0
    finals = [event for event in demo.events if event["status"] == "final"]
    assert [event["epoch"] for event in finals] == list(range(len(finals)))
    assert len(finals) > 800 if simulated else len(finals) == 12
    assert ("not real EEG" in demo.stderr) == (finals[0]["device"] == "simulated") == simulated
