"""Finds the right LSL stream, and reads what it says about itself."""

from dataclasses import dataclass
from typing import Any

from streamsleep.errors import StreamsleepError
from streamsleep.stream.units import parse_unit

_STRING_FORMAT = 3
# muse-lsl gives its PPG and motion streams the EEG's name, and may announce them first.
_OTHER_TYPES = ("ppg", "acc", "accelerometer", "gyro", "gyroscope", "markers", "fft", "telemetry")
_START_ONE = "Start the headband's app or `streamsleep bridge`."


@dataclass(frozen=True)
class StreamChannels:
    """`units` are the voltages among the units that are `stated`."""

    labels: list[str]
    kinds: list[str | None]
    units: list[str | None]
    stated: list[str]


def describe_stream(info: Any) -> str:
    rate = f"{info.nominal_srate():g} Hz" if info.nominal_srate() else "irregular"
    return f'"{info.name()}" ({info.type() or "no type"}, {rate})'


def may_be_eeg(info: Any) -> bool:
    return info.channel_format() != _STRING_FORMAT and info.type().casefold() not in _OTHER_TYPES


def not_found(name: str, streams: list[Any]) -> str:
    if not streams:
        return f'no LSL stream is named "{name}", and none is in sight. {_START_ONE}'
    found = ", ".join(sorted(map(describe_stream, streams)))
    if any(info.name() == name for info in streams):
        return f'no LSL stream named "{name}" is the EEG asked for. Found: {found}. Check the app, and --lsl-id.'
    if not (headbands := [info for info in streams if may_be_eeg(info)]):
        return f'no LSL stream is named "{name}", and none is EEG. Found: {found}. {_START_ONE}'
    likeliest = min(headbands, key=lambda info: info.type().casefold() != "eeg")
    return f'no LSL stream is named "{name}". Found: {found}. Try --lsl-stream "{likeliest.name()}".'


def candidates(streams: list[Any], name: str, identity: str | None = None) -> list[Any]:
    """The streams called `name` that may be EEG. `identity` is a source id, a host name or a stream's uid."""
    possible = [info for info in streams if may_be_eeg(info)]
    named = [info for info in possible if info.name() == name]
    named = named or [info for info in possible if info.name().casefold() == name.casefold()]
    if identity is not None:
        named = [info for info in named if identity in (info.source_id(), info.hostname(), info.uid())]
    return [info for info in named if info.type().casefold() == "eeg"] or named


def only_one(streams: list[Any]) -> Any:
    if len(streams) > 1:
        for identity in ("source_id", "hostname", "uid"):
            choices = sorted({getattr(info, identity)() for info in streams} - {""})
            if len(choices) == len(streams):
                break
        options = " or ".join(f'--lsl-id "{choice}"' for choice in choices)
        raise StreamsleepError(f'{len(streams)} LSL streams are named "{streams[0].name()}". Say which: {options}.')
    return streams[0]


def other_sensors(streams: list[Any], eeg: Any) -> list[str]:
    """Describes the streams of samples that seem to come from the same app, such as a Muse's pulse and motion."""
    sensors = (info for info in streams if info.nominal_srate() and info.type().casefold() != "eeg")
    return sorted(describe_stream(info) for info in sensors if info.hostname() == eeg.hostname() and info is not eeg)


def read_channels(info: Any) -> StreamChannels:
    """From an inlet's full info; a resolved stream's description is empty."""
    channels = StreamChannels([], [], [], [])
    element = info.desc().child("channels").child("channel")
    for index in range(info.channel_count()):
        channels.labels.append(element.child_value("label") or element.child_value("name") or str(index))
        channels.kinds.append(element.child_value("type") or None)
        channels.stated.append(element.child_value("unit"))
        channels.units.append(parse_unit(channels.stated[-1]))
        element = element.next_sibling("channel")
    return channels
