from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from streamsleep.cli.main import build_app
from streamsleep.train.data.prepared import PreparedNight, load_night, save_night


@pytest.fixture(scope="session")
def command():
    """Runs a command in this process, which spares importing torch each time. Returns its stdout."""

    def run(*arguments):
        result = CliRunner().invoke(build_app(arguments[0]), [str(part) for part in arguments], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    return run


@pytest.fixture(scope="session")
def short_nights(shared_data, tmp_path_factory):
    """A folder with the first two hours of six real `bands` nights, of four subjects."""
    folder = tmp_path_factory.mktemp("short")
    for path in sorted((shared_data / "bands" / "cassette").glob("*.npz"))[1:7]:
        save_night(load_night(path)[:240], folder / path.name)
    return folder


@pytest.fixture(scope="session")
def noise_night():
    """Makes a `bands` night of noise, for tests of mechanics rather than of accuracy."""

    def make(subject, epochs=60, name=None):
        rng = np.random.default_rng(list((name or subject).encode()))
        features = rng.uniform(1, 2, (epochs, 20)).astype(np.float32)
        return PreparedNight(
            Path(f"{name or subject}.npz"), subject, "bands", features, rng.integers(5, size=epochs, dtype=np.int8)
        )

    return make
