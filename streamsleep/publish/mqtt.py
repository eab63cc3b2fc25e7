"""Labels, summaries and status on their MQTT topics."""

import asyncio
import contextlib
from typing import Any

import orjson

from streamsleep.errors import StreamsleepError
from streamsleep.messages import news
from streamsleep.messages.news import Contact, Nowcast, Sink, State, Status, Update
from streamsleep.messages.topics import topic
from streamsleep.transport.mqtt.connection import MqttConnection

# A connection has one last will, so each device's needs a connection. Past these, `status` going stale must do.
MOST_WILLS = 32


class MqttSink(Sink):
    def __init__(self, link: MqttConnection, *, wills: bool = True, contact: bool = False) -> None:
        self._link, self.wants_contact = link, contact
        self._most_wills = MOST_WILLS if wills else 0
        self._wills: dict[str, asyncio.Task[None]] = {}
        self._prefixes: dict[str, str] = {}
        self._retained: dict[str, dict[str, bytes]] = {}
        # A broker that restarted has usually forgotten them.
        link.on_connect.append(self._retain_all_again)

    def update(self, update: Update) -> None:
        device = update.night.device
        for label in update.labels:
            newest = label.status == "provisional"
            self.publish(device, "stage" if newest else "revision", news.label_json(update.night, label), retain=newest)
        self.publish(device, "hypnogram", news.hypnogram_json(update), retain=True)
        self.publish(device, "summary", news.summary_json(update), retain=True)

    def status(self, status: Status) -> None:
        self.publish(status.device, "status", news.status_json(status), retain=True)
        if status.device not in self._wills and len(self._wills) < self._most_wills:
            self._wills[status.device] = asyncio.create_task(self._hold_will(status.device))

    def nowcast(self, nowcast: Nowcast) -> None:
        if self._link.connected.is_set():  # Worthless later.
            self.publish(nowcast.night.device, "nowcast", news.nowcast_json(nowcast))

    def contact(self, contact: Contact) -> None:
        if self._link.connected.is_set():
            self.publish(contact.night.device, "contact", news.contact_json(contact))

    def forget(self, device: str) -> None:
        self._prefixes.pop(device, None)
        self._retained.pop(device, None)
        if (will := self._wills.pop(device, None)) is not None:
            will.cancel()

    def publish(self, device: str, leaf: str, message: dict[str, Any], *, retain: bool = False) -> None:
        if (prefix := self._prefixes.get(device)) is None:
            prefix = self._prefixes[device] = topic(device, "")
        # orjson's result keeps its whole working buffer, several times the text, for as long as it is held.
        payload = bytes(memoryview(orjson.dumps(message)))
        if retain:
            self._retained.setdefault(device, {})[leaf] = payload
        self._link.send(prefix + leaf, payload, retain=retain, replace=leaf in ("hypnogram", "summary"))

    async def close(self) -> None:
        """Withdraw the last wills."""
        for will in self._wills.values():
            will.cancel()
        await asyncio.gather(*self._wills.values(), return_exceptions=True)

    def _retain_all_again(self) -> None:
        if self._link.reconnected:
            for device, payloads in self._retained.items():
                for leaf, payload in payloads.items():
                    self._link.send(self._prefixes[device] + leaf, payload, retain=True, replace=True)

    async def _hold_will(self, device: str) -> None:
        will = orjson.dumps({"device": device, "status": State.OFFLINE.value})
        # A refusal is the main connection's to report.
        with contextlib.suppress(StreamsleepError):
            await MqttConnection(self._link.address, will=(topic(device, "status"), will), quiet=True).run()
