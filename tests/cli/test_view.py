import pytest
from live_runs import eeg
from stored_nights import store_night
from typer.testing import CliRunner

from streamsleep.cli import view as viewer
from streamsleep.cli.view import app
from streamsleep.errors import StreamsleepError


@pytest.fixture
def view(monkeypatch, tmp_path):
    """The nights that the command would serve, and the one that it would open."""
    served = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(viewer, "serve_until_interrupted", lambda _, offer, first: served.append((offer, first)))

    def run(*arguments):
        CliRunner().invoke(app, arguments, catch_exceptions=False)
        offer, first = served.pop()
        return [row["night"] for row in offer.library.nights()], first

    return run


def test_it_takes_a_store_or_one_of_its_nights_and_makes_no_store(view, tmp_path):
    store_night(tmp_path / "kept", eeg(2))
    assert view("kept") == view("--store", "kept") == ([1], None)
    assert view("last", "--store", "kept") == view("1", "--store", "kept") == ([1], "1")
    assert view("--store", "elsewhere") == ([], None)
    assert not (tmp_path / "elsewhere").exists()


def test_what_cannot_be_shown_is_refused_before_anything_is_served(view, tmp_path):
    (tmp_path / "cohort").mkdir()
    (tmp_path / "notes.edf").write_text("not EEG")
    for name, reason in [("cohort", "holds no recording"), ("notes.edf", "notes.edf"), ("7", "no nights")]:
        with pytest.raises(StreamsleepError, match=reason):
            view(name)
