"""Events on their MQTT topics."""

import orjson

from streamsleep.messages import payloads
from streamsleep.messages.cue_events import AlarmsChanged, Detection, Marker, Trigger
from streamsleep.messages.events import Contact, DeviceGone, DeviceStatus, Event, Labels, Nowcast, Sink
from streamsleep.messages.topics import topic
from streamsleep.transport.mqtt.connection import MqttConnection


class MqttSink(Sink):
    """Publishes events. While the broker is away they wait, except for those that would be worthless later."""

    def __init__(self, connection: MqttConnection, *, contact: bool = False) -> None:
        self._connection, self.wants_contact = connection, contact
        self._prefixes: dict[str, str] = {}
        self._retained: dict[str, dict[str, bytes]] = {}
        # A broker that restarted has usually forgotten them.
        connection.on_connect.append(self._retain_all_again)

    def handle(self, event: Event) -> None:
        is_connected = self._connection.connected.is_set()
        match event:
            case Labels(night, labels):
                for label in labels:
                    newest, message = label.status == "provisional", payloads.label_json(night, label)
                    self._publish(night.device, "stage" if newest else "revision", message, retain=newest)
                self._publish(night.device, "hypnogram", payloads.hypnogram_json(event), retain=True)
                self._publish(night.device, "summary", payloads.summary_json(event), retain=True)
            case DeviceStatus(device):
                self._publish(device, "status", payloads.status_json(event), retain=True)
            case Nowcast(night) if is_connected:
                self._publish(night.device, "nowcast", payloads.nowcast_json(event))
            case Contact(night) if is_connected:
                self._publish(night.device, "contact", payloads.contact_json(event))
            case Trigger() if is_connected or event.kind == "alarm":
                self._publish(event.device, "trigger", event.to_json())
            case Marker():
                self._publish(event.device, "marker", event.to_json())
            case Detection(night, sighting) if is_connected or sighting.status != "ongoing":
                self._publish(night.device, "event", event.to_json())
            case AlarmsChanged():
                self._publish(event.device, "alarm", event.to_json(), retain=True)
            case DeviceGone(device):
                self._prefixes.pop(device, None)
                self._retained.pop(device, None)

    def _publish(self, device: str, leaf: str, message: payloads.Json, *, retain: bool = False) -> None:
        if (prefix := self._prefixes.get(device)) is None:
            prefix = self._prefixes[device] = topic(device, "")
        # orjson's result keeps its whole working buffer, several times the text, for as long as it is held.
        payload = bytes(memoryview(orjson.dumps(message)))
        if retain:
            self._retained.setdefault(device, {})[leaf] = payload
        self._connection.send(prefix + leaf, payload, retain=retain, replace=leaf in ("hypnogram", "summary"))

    def _retain_all_again(self) -> None:
        if self._connection.reconnected:
            for device, retained in self._retained.items():
                for leaf, payload in retained.items():
                    self._connection.send(self._prefixes[device] + leaf, payload, retain=True, replace=True)
