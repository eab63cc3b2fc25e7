import re

import pytest

from streamsleep.cli.main import build_command


def commands(command, path=()):
    yield path, command
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from commands(subcommand, (*path, name))


ROOT = build_command()
COMMANDS = dict(commands(ROOT))


@pytest.mark.parametrize("path", COMMANDS, ids=lambda path: " ".join(path) or "streamsleep")
def test_help_shows_no_python_types_and_gives_an_example(path, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    ROOT([*path, "--help"], prog_name="streamsleep", standalone_mode=False)
    shown = capsys.readouterr().out
    assert not re.findall(r"<(?:bool|str|int|float|path|list)[^>]*>|\.\./shared", shown)
    assert " ".join(["streamsleep", *path]) in (COMMANDS[path].epilog or "")
