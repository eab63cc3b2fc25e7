"""One scorer with every output on, and the programs that people would attach to it."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jinja2
import jsonschema
import pytest
import yaml
from audience import Peer, bare_client
from live_runs import EPOCH, SCHEMAS, Client, Command, Outlet, eeg, packets, score, unique_name
from servers import system_program, unused_port, wait_until

from streamsleep.publish.home_assistant import discovery
from streamsleep.transport.mqtt.broker.access import VIEWED_LEAVES
from streamsleep.transport.tokens import token_path

EXAMPLES = Path(__file__).parents[2] / "examples"
ANY_STAGE = '[[rule]]\nname = "cue"\nstage = ["W", "N1", "N2", "N3", "REM"]\nheld_s = 45\nmax_count = 3\n'


def rules_file(folder, text):
    (path := folder / "rules.toml").write_text(text)
    return path


def printed_labels(command, folder, **variables):
    """Starts an example. Returns what stops it once it has printed `count` lines, and gives them."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    process = subprocess.Popen(command, cwd=folder, env=os.environ | variables, **pipes)
    assert "subscribed" in (line := process.stderr.readline()), line + process.stderr.read()

    def collect(count):
        with process:
            try:
                return [process.stdout.readline().split() for _ in range(count)]
            finally:
                process.kill()

    return collect


@pytest.fixture
def mqtt_js(tmp_path):
    command = [system_program("npm"), "install", "--no-audit", "--no-fund", "--ignore-scripts", "--prefer-offline"]
    installing = subprocess.run([*command, "--prefix", tmp_path, "mqtt@5"], capture_output=True, text=True)
    if installing.returncode and not os.environ.get("CI"):
        pytest.skip("npm cannot install MQTT.js here")
    assert installing.returncode == 0, installing.stderr
    return shutil.copy(EXAMPLES / "subscriber.mjs", tmp_path)


def test_a_real_night_at_top_speed_passes_the_embedded_broker_in_order(real_night, cli, free_port):
    import edfio

    [channel] = edfio.read_edf(real_night).signals
    expected = [(x.epoch, x.revision, x.stage) for x in score(channel.data, channel.sampling_frequency)]
    with Command("run", "--mqtt", "--port", free_port, "--no-web") as scorer:
        scorer.says("ready")
        with bare_client(free_port, subscribe=b"#"), Client(free_port) as client:  # The first never reads.
            replay = cli("replay", real_night, "--to", "mqtt", "--speed", "max", "--broker", f"127.0.0.1:{free_port}")
            assert replay.returncode == 0
            client.final_stages(expected[-1][0] + 1)
            assert scorer.stop() == 0
    labels = [message for _, leaf, message in client.messages if leaf in ("stage", "revision")]
    assert [(label["epoch"], label["revision"], label["stage"]) for label in labels] == expected


def test_the_python_and_javascript_examples_print_every_label(tmp_path, mqtt_js):
    port, web_port, node = unused_port(), unused_port(), system_program("node")
    expected = [["band", str(label.epoch), label.stage, label.status] for label in score(eeg(12))]
    with Command("run", "--mqtt", "--port", port, "--web-port", web_port, "--no-store") as scorer:
        scorer.says("ready")
        token = token_path("viewer").read_text().strip()
        examples = [
            printed_labels([sys.executable, EXAMPLES / "subscriber.py", "127.0.0.1", str(port)], tmp_path),
            printed_labels([node, mqtt_js, f"mqtt://127.0.0.1:{port}"], tmp_path),
            printed_labels([node, mqtt_js, f"ws://127.0.0.1:{web_port}/mqtt"], tmp_path, STREAMSLEEP_TOKEN=token),
        ]
        with Client(port) as band:
            band.publish("band", packets(eeg(12)))
            band.await_epoch(11)
        assert scorer.stop() == 0
        assert [collect(len(expected)) for collect in examples] == [expected] * 3
        assert token not in scorer.stderr + "".join(scorer.lines)


def test_markers_lie_on_the_eegs_clock_and_a_cue_reaches_mqtt_lsl_and_home_assistant(tmp_path, free_port):
    import pylsl

    name, origin = unique_name(), 5000.0
    options = ["--port", free_port, "--no-web", "--lsl-markers", "--home-assistant", "--hop", 5]
    with Command("run", "--lsl-stream", name, *options, "--rules", rules_file(tmp_path, ANY_STAGE)) as scorer:
        # A recorder must find the markers before any sample has come.
        [found] = pylsl.resolve_byprop("name", f"streamsleep-{name}", timeout=90)
        assert (found.type(), found.nominal_srate()) == ("Markers", 0)
        inlet, markers = pylsl.StreamInlet(found), []
        inlet.open_stream(60)
        with Client(free_port) as client, Peer(free_port) as home:
            home.subscribe("homeassistant/#")
            outlet, began = Outlet(name, origin=origin), pylsl.local_clock()
            outlet.push(eeg(4))
            client.await_epoch(3)
            assert scorer.stop() == 0
            client.final_stages(4)
        labels, triggers = client.on("stage") + client.on("revision"), client.on("trigger")
        for _ in labels + triggers:
            [text], stamp = inlet.pull_sample(60)
            markers.append((json.loads(text), stamp))
        inlet.close_stream()
    assert [(trigger["at_s"], trigger["count"]) for trigger in triggers] == [(45, 1), (75, 2), (105, 3)]
    assert all(message in labels + triggers for message, _ in markers)
    for message, stamp in markers:
        assert began < stamp if "rule" in message else stamp == pytest.approx(origin + message["onset_s"], abs=0.004)

    def shown(entity, template="value_template", topic="state_topic"):
        [settings] = (json.loads(m.payload) for m in home.messages if m.topic.endswith(f"/{entity}/config"))
        _, _, device, leaf = settings[topic].split("/")
        return [jinja2.Template(settings[template]).render(value_json=m) for m in client.on(leaf, device)]

    assert shown("stage") == [label["stage"] for label in client.on("stage")]
    assert shown("stage", "availability_template", "availability_topic")[-2:] == ["online", "offline"]
    assert float(shown("total_sleep")[-1]) == client.on("summary")[-1]["total_sleep_min"]
    assert json.loads(shown("trigger")[0]) == {"event_type": "cue", "reason": "stage"}


def test_an_alarm_rings_without_any_sample_and_after_the_band_has_gone(tmp_path, free_port):
    rules = rules_file(tmp_path, '[[rule]]\nname = "nap"\nstage = "N1"\nalarm = true\nbefore_min = 0.05\n')
    options = ["--no-web", "--rules", rules, "--forget-after", 1]
    with Command("run", "--mqtt", "--port", free_port, *options) as scorer:
        scorer.says("ready")
        with Peer(free_port) as app, Client(free_port) as band:
            app.subscribe("streamsleep/v1/+/alarm")
            scorer.says('rings for "scorer"')
            band.publish("band", packets(eeg(1)[: EPOCH // 30]))
            [ring] = wait_until(lambda: band.on("trigger", "band"), what="the alarm")
            wait_until(lambda: any(ring["time"].encode() in m.payload for m in app.messages), 20, "the rung alarm")
    assert (ring["kind"], ring["reason"], ring["session"]) == ("alarm", "deadline", "night")
    for message in app.messages:
        jsonschema.validate(json.loads(message.payload), json.loads((SCHEMAS / "alarm.schema.json").read_text()))


@pytest.mark.parametrize("name", ["<script>", "../x", "a/#", "=1+1", "{{ 7 * 7 }}", "寝"])
def test_a_name_reaches_no_discovery_topic_or_template(name):
    entities = discovery(name, ["{{ rule }}"])
    assert not entities.keys() & discovery(f"{name[:-1]}?", []).keys()
    for topic, settings in entities.items():
        assert re.fullmatch(r"homeassistant/\w+/\w+/\w+/config", topic, re.ASCII)
        assert settings["device"]["name"] == name
        assert name not in settings["value_template"]
        assert len(settings["state_topic"].split("/")) == 4


def test_the_asyncapi_file_and_the_manual_cover_every_topic():
    docs = SCHEMAS.parent
    api, manual = yaml.safe_load((docs / "asyncapi.yaml").read_text()), (docs / "building" / "mqtt.md").read_text()
    assert {path.name.split(".")[0] for path in SCHEMAS.iterdir()} == {"eeg", *VIEWED_LEAVES}
    for leaf in ("eeg", *VIEWED_LEAVES):
        channel = api["channels"][leaf]
        assert channel["address"] == f"streamsleep/v1/{{device}}/{leaf}"
        schema = json.loads((docs / channel["messages"][leaf]["payload"]["$ref"]).read_text())
        jsonschema.Draft7Validator.check_schema(schema)
        assert schema["title"] == leaf
        assert f"`{leaf}`" in manual
    examples = re.findall(r"### `(\w+)`.*?```json\n(.*?)```", manual, re.DOTALL)
    assert len(examples) >= 5
    for leaf, example in examples:
        jsonschema.validate(json.loads(example), json.loads((SCHEMAS / f"{leaf}.schema.json").read_text()))
