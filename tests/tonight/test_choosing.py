import io
import sys
from types import SimpleNamespace

import numpy as np
import pylsl
import pytest
from live_runs import unique_name
from stand_in_devices import FakeMuse

from streamsleep.errors import StreamsleepError
from streamsleep.tonight import finding
from streamsleep.tonight.choosing import choose_options
from streamsleep.tonight.settings_file import read_settings, write_settings
from streamsleep.transport.lsl import load_pylsl

MY_MUSE = {"headband": "muse", "address": "00:55:DA:00:00:01"}


@pytest.fixture(autouse=True)
def muses(monkeypatch):
    """Two Muses and a speaker in Bluetooth range, no serial port, and no LSL stream."""
    monkeypatch.setattr("serial.tools.list_ports.comports", list)
    monkeypatch.setattr(finding, "load_pylsl", lambda lan: SimpleNamespace(resolve_streams=lambda seconds: []))
    return FakeMuse(np.zeros(0), names=("Muse-AAAA", "Muse-BBBB", "Speaker")).install(monkeypatch.setattr)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "settings.toml"


@pytest.fixture
def evening(path, monkeypatch):
    def go(flags=(), variables=(), typed="", choose=False, remember=False):
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        settled = choose_options(path, dict(flags), dict(variables), choose=choose, remember=remember)
        settled.remember()
        return settled.options

    return go


def test_it_asks_once_and_connects_to_nothing_while_asking(evening, path, muses, capsys):
    assert evening(typed="9\nmine\n2\n").address == MY_MUSE["address"]
    assert "Speaker" not in capsys.readouterr().err
    assert read_settings(path) == MY_MUSE
    assert evening().address == MY_MUSE["address"]
    assert muses.connections == []


@pytest.mark.parametrize("flags", [{}, {"headband": "muse"}])
def test_even_the_only_headband_in_sight_is_not_taken_unasked(evening, muses, path, flags):
    del muses.in_sight[1:]
    with pytest.raises(StreamsleepError, match="--headband muse --address 00:55:DA:00:00:00"):
        evening(flags)
    assert not path.exists()


def test_flags_overrule_variables_and_those_the_file_for_one_night(evening, path):
    write_settings(path, saved := MY_MUSE | {"alarm": "07:00", "lan": True, "port": 1})
    options = evening({"alarm": "off", "port": 3}, {"lan": False, "port": 2})
    assert (options.alarm, options.lan, options.port, options.headband) == ("off", False, 3, "muse")
    assert read_settings(path) == saved


def test_flags_are_remembered_on_the_first_night_or_on_request_and_variables_never(evening, path):
    evening(MY_MUSE | {"lan": True}, {"broker": "mqtt://me:secret@127.0.0.1"})
    evening({"alarm": "07:00"}, remember=True)
    assert read_settings(path) == MY_MUSE | {"lan": True, "alarm": "07:00"}


def test_another_headband_inherits_neither_the_address_nor_the_channel(evening, path):
    write_settings(path, MY_MUSE | {"channel": ("AF7",), "lan": True})
    options = evening({"headband": "zmax"})
    assert (options.address, options.channel, options.lan) == (None, (), True)
    evening(typed="1\n", choose=True)
    assert read_settings(path) == {"headband": "muse", "address": "00:55:DA:00:00:00", "lan": True}


def test_only_eeg_streams_are_offered_and_namesakes_are_told_apart(evening, path, muses, monkeypatch, capsys):
    name, muses.in_sight = unique_name(), []
    kinds = {"mine": "EEG", "yours": "EEG", "pulse": "PPG"}
    outlets = [pylsl.StreamOutlet(pylsl.StreamInfo(name, kind, 1, 256, "float32", id_)) for id_, kind in kinds.items()]
    ours = SimpleNamespace(resolve_streams=lambda seconds: pylsl.resolve_byprop("name", name, len(outlets), 60))
    monkeypatch.setattr(finding, "load_pylsl", lambda lan: ours)
    evening(typed="1\n")
    assert "PPG" not in capsys.readouterr().err
    assert read_settings(path) == {"lsl_stream": name, "lsl_id": "mine"}

    path.unlink()
    del outlets[0]
    evening({"lsl_stream": name})
    assert read_settings(path) == {"lsl_stream": name, "lsl_id": "yours"}


def test_a_muse_is_offered_where_lsl_does_not_work(evening, muses, monkeypatch):
    monkeypatch.setitem(sys.modules, "pylsl", None)
    monkeypatch.setattr(finding, "load_pylsl", load_pylsl)
    assert evening(typed="1\n").headband == "muse"
