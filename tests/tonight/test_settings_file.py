import json
import shutil
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

from streamsleep.cli.bridge import Hardware
from streamsleep.cli.main import build_app, build_command
from streamsleep.errors import StreamsleepError
from streamsleep.tonight.options import HEADBANDS
from streamsleep.tonight.settings_file import KINDS, read_settings, settings_path, write_settings

VALUES = {"lsl_stream": 'Zoë\'s "band"\\', "channel": ("AF7-TP9",), "lan": True, "port": 0, "rules": Path("/a b.toml")}


def settings(*arguments):
    return CliRunner().invoke(build_app("settings"), ["settings", *arguments], catch_exceptions=False).stdout


def test_every_setting_is_an_option_of_tonight_and_every_bridge_a_headband():
    assert KINDS.keys() <= {option.name for option in build_command("tonight").commands["tonight"].params}
    assert set(HEADBANDS) == set(Hardware)


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_choices_come_back_as_they_were_however_an_editor_saved_them(tmp_path, encoding, newline):
    write_settings(path := tmp_path / "new" / "settings.toml", VALUES)
    assert path.stat().st_mode & 0o077 == 0
    path.write_text(path.read_text(), encoding, newline=newline)
    assert read_settings(path) == VALUES


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("alram = '07:00'", "Did you mean alarm?"),
        ("alarm = '25:00'", "25:00"),
        ("lan = 'perhaps'", "lan must be true or false"),
        ("port = 70000", "port must be a port"),
        ("headband = 'hat'", "must be one of muse"),
        ("headband = 'muse'\nlsl_stream = 'Muse'", "only one"),
        ("version = 2", "version is 2"),
        ("lan true", "line 1"),
        ("#" * 70_000, "too large"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_in_the_file_is_named_with_the_file(tmp_path, text, words):
    (path := tmp_path / "settings.toml").write_text(text)
    with pytest.raises(StreamsleepError) as caught:
        read_settings(path)
    assert str(path) in str(caught.value) and words in str(caught.value)


def test_the_command_sets_shows_and_forgets():
    assert "Nothing is remembered" in settings()
    settings("set", "alarm", "06:30-07:00")
    assert "lan = true" in settings("set", "lan", "yes")
    assert json.loads(settings("--json"))["settings"] == {"alarm": "06:30-07:00", "lan": True}
    assert "alarm" not in settings("unset", "alarm")
    settings("reset")
    assert not settings_path().exists()


def test_secrets_are_kept_but_never_shown():
    settings("set", "webhook", "https://ntfy.example/hush?auth=hush")
    shown = settings("set", "broker", "mqtt://me:hush@127.0.0.1:1884")
    assert "hush" not in shown and "ntfy.example" in shown and "127.0.0.1:1884" in shown
    assert read_settings(settings_path())["webhook"].endswith("auth=hush")


def test_another_file_is_neither_replaced_nor_deleted(tmp_path):
    (rules := tmp_path / "rules.toml").write_text("[[rule]]\nname = 'cue'\n")
    for arguments in (("set", "lan", "true"), ("reset",)):
        with pytest.raises(StreamsleepError):
            settings(*arguments, "--settings", str(rules))
    assert "cue" in rules.read_text()


def test_a_released_file_of_version_1_opens_whole_and_takes_newer_choices(tmp_path):
    path = Path(shutil.copy(Path(__file__).parents[1] / "fixtures" / "settings-v1.toml", tmp_path))
    old = read_settings(path)
    assert old.keys() == tomllib.loads(path.read_text()).keys() - {"version"}
    assert (old["model"], old["channel"], old["ring"]) == (Path("/home/zoë/mine.ssm"), ("AF7-TP9",), False)
    for name, value in (("hop", "5"), ("lsl_markers", "yes"), ("model", "default")):
        settings("set", name, value, "--settings", str(path))
    assert read_settings(path) == old | {"hop": 5, "lsl_markers": True, "model": Path("default")}
