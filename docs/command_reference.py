"""A MkDocs hook that fills the command reference from the commands themselves."""

import html
import inspect
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import typer

from streamsleep.cli.main import build_command

_PLACE = "<!-- The site's build writes the commands here. -->"


def on_page_markdown(markdown: str, **_: Any) -> str:
    if _PLACE not in markdown:
        return markdown
    commands = build_command().commands
    return markdown.replace(_PLACE, "\n".join(line for name in commands for line in _section(name, commands[name])))


def _section(name: str, command: Any) -> Iterator[str]:
    usage = " ".join(["streamsleep", name, *command.collect_usage_pieces(typer.Context(command))])
    yield f"\n{'#' * (2 + name.count(' '))} {name}\n\n{_prose(command.help)}\n\n```text\n{usage}\n```\n"
    shown = [parameter for parameter in command.params if not parameter.hidden]
    panels = list(dict.fromkeys(map(_panel, shown)))
    for panel, parameters in groupby(sorted(shown, key=lambda one: panels.index(_panel(one))), _panel):
        yield f"\n| {panel} | |\n|---|---|"
        yield from map(_row, parameters)
    if command.epilog:
        yield f"\n```text\n{inspect.cleandoc(command.epilog)}\n```"
    for subname, subcommand in getattr(command, "commands", {}).items():
        yield from _section(f"{name} {subname}", subcommand)


def _panel(parameter: Any) -> str:
    return parameter.rich_help_panel or ("Arguments" if parameter.param_type_name == "argument" else "Options")


def _row(parameter: Any) -> str:
    flags = [flag for flag in (*parameter.opts, *parameter.secondary_opts) if flag.startswith("-")]
    spelt = html.escape(" ".join(filter(None, [", ".join(flags), parameter.metavar])))
    has_default = parameter.default not in (None, "", (), []) and not getattr(parameter, "is_flag", False)
    default = f" Default: {getattr(parameter.default, 'value', parameter.default)}." if has_default else ""
    cells = f'<code style="white-space: nowrap">{spelt}</code>', " ".join(_prose(parameter.help).split()) + default
    return "| " + " | ".join(cell.replace("|", "&#124;") for cell in cells) + " |"


def _prose(text: str | None) -> str:
    return html.escape(inspect.cleandoc(text or ""), quote=False)
