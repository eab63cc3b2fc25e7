import shutil

import pytest
from audience import Peer, Servers
from live_runs import eeg
from servers import system_program
from stored_nights import store_night

FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
FLAGS += ["--disable-component-update", "--disable-sync"]
FLAGS += ["--host-resolver-rules=MAP laptop.test 127.0.0.1"]  # Plain HTTP to a name is no secure context, as on a LAN.


@pytest.fixture(scope="module")  # Not longer: while Playwright runs, no test can call asyncio.run.
def browser():
    sync_api = pytest.importorskip("playwright.sync_api")
    sync_api.expect.set_options(timeout=45_000)
    with sync_api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=system_program("chromium"), args=FLAGS)


@pytest.fixture
def page(browser):
    options = {"viewport": {"width": 360, "height": 740}, "locale": "en-GB", "timezone_id": "Asia/Tokyo"}
    with browser.new_context(**options, ignore_https_errors=True) as context:
        context.set_default_timeout(90_000)  # A first report compiles the event detectors, and loads Matplotlib.
        page, errors = context.new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
    assert not errors


@pytest.fixture
def servers():
    with Servers() as running:
        yield running


@pytest.fixture
def bedside():
    from page_alarms import Bedside
    from page_visits import tell_night  # Which skips without Playwright.

    with Bedside() as servers, Peer(servers.port) as servers.peer:
        tell_night(servers)
        yield servers


@pytest.fixture(scope="session")
def store_to_copy(tmp_path_factory):
    store_night(folder := tmp_path_factory.mktemp("scored"), eeg(20), device="<img src=x>")
    return folder


@pytest.fixture
def store(store_to_copy, tmp_path):
    return shutil.copytree(store_to_copy, tmp_path / "store")
