"""Announces each device to Home Assistant, by its MQTT discovery."""

import hashlib
import re
from collections.abc import Sequence
from typing import Any

import orjson

from streamsleep import __version__
from streamsleep.cues.rules import OWN_ALARM, Rule
from streamsleep.messages.cue_events import AlarmsChanged
from streamsleep.messages.events import DeviceGone, DeviceStatus, Event, Sink
from streamsleep.messages.topics import topic
from streamsleep.stages import Stage
from streamsleep.transport.mqtt.connection import MqttConnection

_EXPIRY_S = 90
_PERCENT = {"unit_of_measurement": "%", "suggested_display_precision": 0}
_MINUTES = {"unit_of_measurement": "min", "device_class": "duration"}
# Each sensor's topic, the expression that reads it, and its settings.
_SENSORS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "stage": ("stage", "stage", {"device_class": "enum", "options": list(Stage), "icon": "mdi:sleep"}),
    "confidence": ("stage", "confidence * 100", _PERCENT),
    "signal": ("stage", "quality", {"entity_category": "diagnostic"}),
    "status": ("status", "status", {"entity_category": "diagnostic"}),
    "total_sleep": ("summary", "total_sleep_min", _MINUTES),
    "efficiency": ("summary", "efficiency_percent", _PERCENT),
}


class HomeAssistantSink(Sink):
    """Publishes the discovery topics of each device that has a status or an alarm."""

    def __init__(self, connection: MqttConnection, rules: Sequence[Rule]) -> None:
        self._connection, self._rules = connection, rules
        self._announced: set[str] = set()
        connection.on_connect.append(self._announce_again)

    def handle(self, event: Event) -> None:
        match event:
            case DeviceStatus() | AlarmsChanged() if event.device not in self._announced:
                self._announced.add(event.device)
                self._announce(event.device)
            case DeviceGone(device):
                self._announced.discard(device)

    def _announce_again(self) -> None:
        for device in self._announced if self._connection.reconnected else ():
            self._announce(device)

    def _announce(self, device: str) -> None:
        names = [rule.name for rule in self._rules if rule.applies_to(device)]
        # That alarm can be set from the page at any time.
        for name, configuration in discovery(device, list(dict.fromkeys([*names, OWN_ALARM]))).items():
            self._connection.send(name, orjson.dumps(configuration), retain=True, replace=True)


def discovery(device: str, rule_names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """The configuration for each discovery topic. No template holds a name, since templates are code."""
    # An id has only letters, digits, _ and -; the hash keeps names apart that differ in other characters.
    node = f"streamsleep_{re.sub(r'[^A-Za-z0-9]', '_', device)[:32]}_{hashlib.sha256(device.encode()).hexdigest()[:6]}"
    # A stage that is no longer true must not drive the lights.
    only_while_scoring = {
        "availability_topic": topic(device, "status"),
        "availability_template": "{{ 'online' if value_json.status == 'scoring' else 'offline' }}",
        "expire_after": _EXPIRY_S,
    }
    entities: dict[tuple[str, str], dict[str, Any]] = {}
    for key, (leaf, expression, settings) in _SENSORS.items():
        source = {"state_topic": topic(device, leaf), "value_template": f"{{{{ value_json.{expression} }}}}"}
        entities["sensor", key] = source | settings | (only_while_scoring if leaf == "stage" else {})
    if rule_names:
        entities["event", "trigger"] = {
            "state_topic": topic(device, "trigger"),
            "event_types": list(rule_names),
            # Home Assistant ignores an empty event, so a sham cue switches nothing.
            "value_template": "{{ ({} if value_json.get('sham') else "
            "{'event_type': value_json.rule, 'reason': value_json.reason}) | tojson }}",
        }
    shared = {
        "device": {"identifiers": [node], "name": device, "manufacturer": "streamsleep"},
        "origin": {"name": "streamsleep", "sw_version": __version__},
        "qos": 1,
    }
    return {
        f"homeassistant/{component}/{node}/{key}/config": (
            {"name": key.replace("_", " ").capitalize(), "unique_id": f"{node}_{key}"} | entity | shared
        )
        for (component, key), entity in entities.items()
    }
