"""The TOML file in which `tonight` remembers the user's options."""

import difflib
import math
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

from streamsleep.cues.options import OFF, check_webhook
from streamsleep.cues.times import parse_window
from streamsleep.errors import StreamsleepError
from streamsleep.formats.folders import default_folder
from streamsleep.formats.output import replacing
from streamsleep.formats.text import decode_text
from streamsleep.sleep.events.threshold import parse_threshold
from streamsleep.tonight.options import HEADBANDS, TonightOptions

VERSION = 1
KINDS: dict[str, type] = {
    name: tuple if get_origin(hint) is tuple else (get_args(hint) or [hint])[0]
    for name, hint in get_type_hints(TonightOptions).items()
}

_HEADING = "# The choices of `streamsleep tonight`. Each key is one of its options.\n"
_LARGEST_BYTES = 1 << 16
_SWITCHES = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)
_WANTED = {
    bool: "true or false",
    int: "a port from 0 to 65535",
    float: "a positive number",
    tuple: "a list of names in quotes",
    str: "text in quotes",
    Path: "a path in quotes",
}


def settings_path() -> Path:
    return default_folder() / "settings.toml"


def read_settings(path: Path) -> dict[str, Any]:
    """Values for some fields of `TonightOptions`; none if there is no file."""
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_BYTES + 1)
    except FileNotFoundError:
        return {}
    try:
        if len(content) > _LARGEST_BYTES:
            raise StreamsleepError("it is too large to be a settings file.")
        table = _parse(decode_text(content))
        if str(version := table.pop("version", VERSION)) != str(VERSION):
            raise StreamsleepError(f"its version is {version}, and this streamsleep reads version {VERSION}.")
        values = {name: checked(name, table[key], path.parent) for key in table for name in [setting_named(key)]}
        if "headband" in values and "lsl_stream" in values:
            raise StreamsleepError("it has both headband and lsl_stream, and only one can be scored.")
    except StreamsleepError as error:
        raise StreamsleepError(f"{path}: {error} Correct the file, or run `streamsleep settings reset`.") from None
    return values


def _parse(text: str) -> dict[str, Any]:
    text = re.sub(r"\r\n?", "\n", text).rstrip("\0\x1a")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        try:  # An editor may have put in curly quotes and hard spaces.
            return tomllib.loads(text.translate(str.maketrans("\u201c\u201d\xa0", '"" ')))
        except (tomllib.TOMLDecodeError, RecursionError, ValueError):
            raise StreamsleepError(f"it is not TOML: {error}.") from None


def write_settings(path: Path, values: Mapping[str, Any]) -> None:
    """Only its owner can read the file, since a webhook's address and a broker's may hold a password."""
    import tomli_w

    values = {name: value for name, value in values.items() if (name, value) != ("alarm", OFF)}
    try:
        text = tomli_w.dumps({"version": VERSION} | plain(values)).encode()
    except UnicodeError:
        raise StreamsleepError("a setting holds bytes that are not text. Rename the file or the device.") from None
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(_HEADING.encode() + text)


def plain(values: Mapping[str, Any]) -> dict[str, Any]:
    """For TOML or JSON, in the order of `TonightOptions`."""
    return {name: str(values[name]) if KINDS[name] is Path else values[name] for name in KINDS if name in values}


def without_secrets(values: Mapping[str, Any]) -> dict[str, Any]:
    shown = plain(values)
    for name in {"webhook", "broker"} & shown.keys():
        shown[name] = re.sub(r"^(\w+://)?.*@", r"\1***@", shown[name])
    if "webhook" in shown:
        shown["webhook"] = re.sub(r"(?<![:/])[/?#].*", "/***", shown["webhook"], count=1)
    return shown


def setting_named(key: str) -> str:
    """The field for a key or an option, such as lsl_stream for --lsl-stream."""
    name = key.strip().lstrip("-").replace("-", "_").casefold()
    if name not in KINDS:
        close = difflib.get_close_matches(name, KINDS, 1)
        hint = f"Did you mean {close[0]}?" if close else f"There are: {', '.join(KINDS)}."
        raise StreamsleepError(f'there is no setting "{key}". {hint}')
    return name


def checked(name: str, value: Any, folder: Path) -> Any:
    """`value` as its field's type, from text too. A relative path counts from `folder`."""
    if name == "model" and str(value).strip() == "default":  # The shipped one, wherever the settings are.
        return Path("default")
    try:
        value = _converted(KINDS[name], value, folder)
    except (ValueError, KeyError, TypeError, RuntimeError, OverflowError):
        raise StreamsleepError(f"{name} must be {_WANTED[KINDS[name]]}.") from None
    if name == "headband":
        value = value.casefold().replace("_", "-")
        if value not in HEADBANDS:
            raise StreamsleepError(f'headband is "{value}", and must be one of {", ".join(HEADBANDS)}.')
    elif name == "alarm":
        if value.casefold() == OFF:
            return OFF
        parse_window(value)
    elif name == "unit":
        from streamsleep.stream.units import parse_unit

        if (value := parse_unit(value)) is None:
            raise StreamsleepError("unit must be uV, mV or V.")
    elif name == "slow_wave_threshold":
        parse_threshold(value)
    elif name == "hop" and not 1 <= value <= 30:
        raise StreamsleepError("hop must be from 1 to 30 seconds.")
    elif name == "webhook":
        check_webhook(value)
    return value


def _converted(kind: type, value: Any, folder: Path) -> Any:
    if kind is tuple:
        return tuple(_converted(str, each, folder) for each in (value.split(",") if isinstance(value, str) else value))
    if isinstance(value, list | tuple | dict) or (isinstance(value, bool) and kind is not bool):
        raise TypeError(value)
    if not (text := str(value).strip()) or "\0" in text:
        raise ValueError(value)
    if kind is bool:
        return _SWITCHES[text.casefold()]
    if kind is Path:
        return folder / Path(text).expanduser()
    if (kind is int and not 0 <= int(text) <= 65535) or (kind is float and not 0 < float(text) < math.inf):
        raise ValueError(value)
    return kind(text)
