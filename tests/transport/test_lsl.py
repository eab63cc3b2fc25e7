"""`.ci/check_installs` runs the demo with no liblsl at all."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from live_runs import Command

from streamsleep.transport.lsl import load_pylsl


def test_a_library_for_another_machine_is_explained_with_the_way_to_build_one(tmp_path):
    (library := tmp_path / "liblsl.so").write_bytes(b"\x7fELF for another processor")
    environment = os.environ | {"PYLSL_LIB": str(library)}
    with Command("bridge", "brainflow", "--board", "synthetic", "--to", "lsl", env=environment) as bridge:
        assert bridge.wait() == 1
    [notice] = [line for line in bridge.notices if "battery" not in line]
    assert all(part in notice for part in (str(library), "CMake", "PYLSL_LIB="))
    assert (Path(__file__).parents[2] / notice.split("`sh ")[1].split()[0]).exists()


def test_an_older_liblsl_is_kept_to_this_machine_through_a_file(monkeypatch, tmp_path):
    def refuse(_settings):
        raise NotImplementedError

    if Path("/etc/lsl_api/lsl_api.cfg").exists():
        pytest.skip("this machine has settings of its own for liblsl")
    read = []
    older = SimpleNamespace(
        set_config_content=refuse, protocol_version=lambda: read.append(Path(os.environ["LSLAPICFG"]).read_text())
    )
    monkeypatch.setitem(sys.modules, "pylsl", older)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("LSLAPICFG")
    load_pylsl(lan=False)
    assert "ResolveScope = machine" in read[0]
    assert "LSLAPICFG" not in os.environ
