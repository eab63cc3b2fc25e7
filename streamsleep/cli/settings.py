"""`streamsleep settings`"""

import io
import json
import logging
import sys
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options.scoring import JsonOption
from streamsleep.cli.options.settings import SettingsOption
from streamsleep.errors import StreamsleepError, printable

app = typer.Typer(
    help="Show or change the choices that `tonight` remembers.",
    epilog="Example: streamsleep settings set alarm 06:30-07:00",
)
log = logging.getLogger(__name__)

_Name = Annotated[str, typer.Argument(metavar="NAME", help="An option of `tonight`, without its dashes.")]


def _path(context: typer.Context, given: Path | None) -> Path:
    from streamsleep.tonight.settings_file import settings_path

    return given or context.obj or settings_path()


@app.callback(invoke_without_command=True)
def show(context: typer.Context, settings: SettingsOption = None, as_json: JsonOption = False) -> None:
    context.obj = settings
    if context.invoked_subcommand is None:
        _print(_path(context, settings), as_json=as_json)


@app.command("set", epilog="Example: streamsleep settings set alarm 06:30-07:00")
def set_one(
    context: typer.Context,
    name: _Name,
    value: Annotated[str, typer.Argument(metavar="VALUE", help="For a switch, true or false; commas part a list.")],
    settings: SettingsOption = None,
) -> None:
    """Remember a choice."""
    from streamsleep.tonight.options import overrule
    from streamsleep.tonight.settings_file import checked, read_settings, setting_named, write_settings

    path, name = _path(context, settings), setting_named(name)
    write_settings(path, overrule(read_settings(path), {name: checked(name, value, Path.cwd())}))
    _print(path)


@app.command(epilog="Example: streamsleep settings unset alarm")
def unset(context: typer.Context, name: _Name, settings: SettingsOption = None) -> None:
    """Forget a choice."""
    from streamsleep.tonight.settings_file import read_settings, setting_named, write_settings

    path = _path(context, settings)
    values = read_settings(path)
    if values.pop(setting_named(name), None) is not None:
        write_settings(path, values)
    _print(path)


@app.command(epilog="Example: streamsleep settings reset")
def reset(context: typer.Context, settings: SettingsOption = None) -> None:
    """Forget every choice. Your nights stay."""
    from streamsleep.tonight.settings_file import read_settings, settings_path

    path = _path(context, settings)
    if path != settings_path():
        try:
            read_settings(path)
        except StreamsleepError:
            raise StreamsleepError(f"{path} may not be a settings file, so it stays. Delete it yourself.") from None
    path.unlink(missing_ok=True)
    _print(path)


def _print(path: Path, *, as_json: bool = False) -> None:
    from streamsleep.tonight.settings_file import read_settings, without_secrets

    values = without_secrets(read_settings(path))
    if as_json:
        print(json.dumps({"file": str(path), "settings": values}))
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may have letters that the locale lacks.
    print(printable(f"# {path}"))
    for name, value in values.items():
        print(printable(f"{name} = {json.dumps(value, ensure_ascii=False)}"))
    if not values:
        print("# Nothing is remembered. `streamsleep tonight` saves your choices on the first night.")
