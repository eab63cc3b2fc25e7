import json

import jinja2
from audience import Peer
from live_runs import Command
from servers import wait_until


def test_an_alarm_that_rings_before_any_headband_has_connected_has_its_entity(mosquitto, tmp_path):
    (rules := tmp_path / "rules.toml").write_text(
        '[[rule]]\nname = "nap"\nstage = "N1"\nalarm = true\nbefore_min = 0.05\n'
    )
    options = ["--broker", mosquitto.url, "--no-web", "--no-ring", "--home-assistant", "--rules", rules]
    with Peer(mosquitto.port) as home:
        home.subscribe("#")
        with Command("run", "--mqtt", *options):
            [ring] = wait_until(lambda: [m for m in home.messages if m.topic.endswith("/trigger")], what="the alarm")
    earlier = home.messages[: home.messages.index(ring)]
    [entity] = (json.loads(m.payload) for m in earlier if m.topic.startswith("homeassistant/event/"))
    event = json.loads(jinja2.Template(entity["value_template"]).render(value_json=json.loads(ring.payload)))
    assert entity["state_topic"] == ring.topic
    assert event["event_type"] == "nap" and "nap" in entity["event_types"]
