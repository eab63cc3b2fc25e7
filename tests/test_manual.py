"""Every snippet of the README and the manual works as printed.

`python`, `sh` and `toml` blocks are run, a page's in order, in a folder with `night.edf`, the expert's `night.csv` and
one stored night. `console` and `bash` blocks need hardware, a server or hours: their commands must at least parse.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path

import pytest
import typer
from live_runs import eeg, final_stages, score, write_edf
from stored_nights import store_night

from streamsleep.cli.main import build_command
from streamsleep.cues.rules_file import read_rules

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
COMMAND = build_command()


def blocks(page):
    found = re.findall(r"^( *)```(\w*)\n(.*?)^\1```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    return [(language, textwrap.dedent(text)) for _, language, text in found]


def calls(language, text):
    """The arguments of each `streamsleep` in a block of shell."""
    lines = text.replace("\\\n", " ").splitlines()
    for line in [line[2:] for line in lines if line.startswith("$ ")] if language == "console" else lines:
        words = shlex.shlex(line, posix=True, punctuation_chars=True)
        words.whitespace_split = True
        call = None
        for word in [*words, ";"]:
            if call is not None and not word.strip("&|;<>()"):
                yield call
                call = None
            elif call is not None:
                call.append(word)
            elif re.fullmatch(r"(\S*bin/)?streamsleep", word) and not re.search(
                r"\b(pip|systemctl|docker|kubectl)\b", line
            ):
                call = []


def parse(arguments):
    """Raises if a command or option does not exist, or a value is missing. Runs nothing."""
    command = COMMAND
    while arguments and arguments[0] in getattr(command, "commands", {}):
        command, arguments = command.commands[arguments[0]], arguments[1:]
    context = typer.Context(command)
    _, unused, _ = command.make_parser(context).parse_args(list(arguments))
    assert not unused, f"{command.name} does not take {unused}"


@pytest.fixture(scope="module")
def bedside(tmp_path_factory):
    folder, samples = tmp_path_factory.mktemp("bedside"), eeg(40)
    write_edf(folder / "night.edf", samples)
    (folder / "night.csv").write_text("\n".join(["stage", *final_stages(score(samples))]) + "\n")
    store_night(folder / "store", samples)
    return folder


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_snippets_work_as_printed(page, bedside, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(bedside, tmp_path / "home"))
    monkeypatch.setenv("STREAMSLEEP_STORE", str(Path("store").absolute()))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": "__main__"}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "sh":
            done = subprocess.run(
                ["bash", "-e", "-o", "pipefail", "-c", text], capture_output=True, text=True, timeout=200
            )
            assert done.returncode == 0, f"{text}\n{done.stderr}"
        elif language in ("console", "bash"):
            for arguments in calls(language, text):
                parse(arguments)
        elif language == "toml" and re.match(r"#.*\b(?!rules)\w+\.toml", text):
            assert tomllib.loads(text)
        elif language == "toml":
            Path("rules.toml").write_text(text, encoding="utf-8")
            assert read_rules(Path("rules.toml"))
        elif language == "json":
            json.loads(text)


def test_a_command_that_does_not_exist_would_be_noticed():
    for line in ("$ streamsleep run --lsl-steam Muse", "$ A=1 streamsleep nights exprot 3 | head"):
        with pytest.raises(Exception, match=r"steam|exprot"):
            parse(*calls("console", line))


def test_no_page_names_a_folder_that_users_lack():
    assert [page.name for page in PAGES if "../shared" in page.read_text(encoding="utf-8")] == []
