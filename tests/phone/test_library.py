"""What the page is told of stored nights, over HTTP."""

import base64
import json
import urllib.error
import urllib.request

import numpy as np
import pytest
from audience import TOKENS, Servers
from live_runs import EPOCH, RATE, eeg
from stored_nights import PSG, psg, store_night

from streamsleep import load_night
from streamsleep.messages.events import NightInfo, Samples
from streamsleep.phone.eeg import EegSink
from streamsleep.phone.library import Library
from streamsleep.phone.waveform import spectrum, trace
from streamsleep.sleep.review import Review
from streamsleep.stream.chunk import Chunk


def ask(servers, path, body=None):
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(f"{servers.site}api/{path}", data, {"Authorization": f"Bearer {TOKENS.control}"})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60) as response:
        return json.load(response)


@pytest.mark.parametrize("kind", ["sqlite", "postgresql"])
def test_a_store_is_listed_drawn_and_corrected(kind, request, tmp_path):
    store = tmp_path if kind == "sqlite" else request.getfixturevalue("postgres_url")
    store_night(store, eeg(10))
    with Servers(library=Library(store), live=False) as servers:
        (row,) = ask(servers, "nights")
        assert (row["night"], row["epochs"]) == (1, 10)
        drawn = ask(servers, "nights/1/epochs/8")["samples_uv"]
        assert drawn == pytest.approx(trace(eeg(10), RATE)[24_000:27_000], abs=0.1)
        for epoch in range(10):
            corrected = ask(servers, "nights/1/correction", {"epoch": epoch, "stage": "REM"})
        assert corrected["stages"] == "R" * 10
        assert ask(servers, "nights/1")["model_stages"] == row["hypnogram"]
        assert ask(servers, "trends")["days"][0]["rem_min"] == 5


def test_each_kind_of_channel_is_drawn_in_its_own_band(tmp_path):
    samples, times_s = psg(3), np.arange(3 * EPOCH) / RATE
    slow, fast = (np.sin(2 * np.pi * hz * times_s) for hz in (1, 70))
    samples[0] = samples[5] = 500 + 100 * slow + 20 * fast
    samples[6] = 1
    samples[6, EPOCH + 10 * RATE + 1] = 3
    store_night(tmp_path, samples, channels=PSG)
    with Servers(library=Library(tmp_path), live=False) as servers:
        kinds = [channel["kind"] for channel in ask(servers, "nights/1")["channels"]]
        drawn = dict(zip(kinds, np.array(ask(servers, "nights/1/epochs/1/channels")), strict=True))
    assert drawn["eog"] == pytest.approx(100 * np.sin(2 * np.pi * np.arange(3000) / 100), abs=1.5)
    assert np.ptp(drawn["emg"].reshape(-1, 10), axis=1) == pytest.approx(40, abs=2)
    assert (np.median(drawn["motion"]), drawn["motion"][1000:1002].max()) == (1, 3)


def test_an_edit_is_carried_out_once_and_only_on_the_state_that_it_saw(tmp_path):
    store_night(tmp_path, eeg(2))
    with Servers(library=Library(tmp_path), live=False) as servers:
        identity = ask(servers, "nights/1")["identity"]

        def edit(command, place, seen, value, identity=identity):
            body = {"command": command, "identity": identity, "place": place, "seen": seen, "value": value}
            try:
                return ask(servers, "nights/1/review", body)["corrections"]
            except urllib.error.HTTPError as error:
                return error.code

        assert [edit("a", 0, "", "W"), edit("b", 0, "W", None), edit("a", 0, "", "W")] == [{"0": "W"}, {}, {}]
        assert [edit("c", 0, "W", "N1"), edit("d", 0, "", "N1", "another")] == [409, 400]
        assert [edit("e", "lights_on_s", "", 45.5), edit("f", "lights_on_s", "45.5", 60)] == [{}, {}]
        assert [edit("g", *bad) for bad in [(2, "", "W"), (0, "", 3), ("0", "", "W"), ("lights_off_s", "", 60)]] == [
            422
        ] * 4
    assert load_night(1, tmp_path).review == Review({}, None, 60)


def test_a_request_that_makes_no_sense_is_refused_in_a_sentence_and_changes_nothing(tmp_path):
    store_night(tmp_path, eeg(2))
    with Servers(library=Library(tmp_path), live=False) as servers:
        for path, body, reason in [
            ("nights/2", None, "no night"),
            ("nights/file1", None, "no such night"),
            ("nights/1/epochs/2", None, "no epoch 2"),
            ("nights/1/correction", {"epoch": -1, "stage": "W"}, "no epoch -1"),
            ("nights/1/correction", {"epoch": 0, "stage": "N4"}, "no stage"),
            ("nights/1/correction", {"epoch": 0.5, "stage": "W"}, "wrong type"),
            ("nights/1/lights", {"off_s": 60, "on_s": 30}, "must come before"),
        ]:
            with pytest.raises(urllib.error.HTTPError) as caught:
                ask(servers, path, body)
            assert (caught.value.code, reason in caught.value.read().decode()) == (400, True)
    assert not load_night(1, tmp_path).describe_review()


def test_after_a_restart_the_spectrogram_gets_its_earlier_epochs_from_the_store(tmp_path):
    store_night(tmp_path, eeg(6)[: 3 * EPOCH])
    night, sink = NightInfo("band", "tonight", 0.0, RATE, ("AF7",), "model"), EegSink()
    sink.handle(Samples(night, Chunk(eeg(6)[None, 3 * EPOCH :], RATE, 3 * EPOCH), "AF7", True, 0.0))
    with Servers(eeg=sink, library=Library(tmp_path)) as servers:
        columns = base64.b64decode(ask(servers, "spectrogram?device=band&since=1")["columns"])
    assert columns == b"".join(spectrum(samples, RATE) for samples in np.split(eeg(6), 6)[1:5])
