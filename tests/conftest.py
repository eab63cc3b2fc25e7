import logging
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

TESTS = Path(__file__).parent
REAL_EEG = os.environ.get("STREAMSLEEP_TEST_DATA")

# Set before liblsl loads, and inherited by every subprocess: it searches the network otherwise.
os.environ["LSLAPICFG"] = str(TESTS / "loopback_lsl.cfg")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["WAKEPY_FAKE_SUCCESS"] = "yes"  # No test changes whether the machine may sleep.
for name in [name for name in os.environ if name.startswith("STREAMSLEEP_") and name != "STREAMSLEEP_TEST_DATA"]:
    del os.environ[name]

settings.register_profile(
    "quick", max_examples=30, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

from postgres_server import postgres, postgres_url  # noqa: E402, F401
from servers import Mosquitto, unused_port  # noqa: E402


@pytest.fixture(autouse=True)
def _own_home(tmp_path, monkeypatch):
    """No test touches the user's nights or token."""
    monkeypatch.setenv("STREAMSLEEP_STORE", str(tmp_path / "default-store"))
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data-home"))


@pytest.fixture(autouse=True)
def _usual_log_level():
    """A batch that ran in this process has changed it, and what a test logs must not depend on the tests before."""
    logging.getLogger("streamsleep").setLevel(logging.NOTSET)


@pytest.fixture(scope="session")
def shared_data():
    if not REAL_EEG or not Path(REAL_EEG).is_dir():
        pytest.skip("needs real EEG, in the folder that STREAMSLEEP_TEST_DATA names")
    return Path(REAL_EEG).absolute()


@pytest.fixture(scope="session")
def real_night(shared_data):
    return shared_data / "ucddb" / "nights" / "ucddb022.edf"


@pytest.fixture
def free_port():
    return unused_port()


@pytest.fixture
def mosquitto(tmp_path):
    """A running broker on loopback, with `.port`, `.url`, `.stop()` and `.start()`."""
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture(scope="session")
def cli():
    """Runs the command to its end and returns the CompletedProcess, with text output."""

    def run(*arguments, timeout=240, **options):
        command = [sys.executable, "-m", "streamsleep", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=timeout, check=False, **options)

    return run
