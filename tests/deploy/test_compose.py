"""Real Mosquitto on the Compose configuration. Only its listeners are moved, to free ports on loopback."""

import contextlib
import os
import re
import shutil
import socket
import ssl
import subprocess
from pathlib import Path

import paho.mqtt.client as paho
import pytest
import yaml
from live_runs import Command, eeg, final_stages, score, write_edf
from servers import is_listening, system_program, unused_port, wait_until

COMPOSE = Path(__file__).parents[2] / "deploy" / "compose"


class Site:
    def __init__(self, folder):
        self.folder = Path(shutil.copytree(COMPOSE, folder / "compose", ignore=shutil.ignore_patterns("secrets")))
        self.authority, self.ports = self.folder / "secrets" / "ca.crt", {8883: unused_port(), 8884: unused_port()}
        self.accounts("init", "bedroom.example", "192.0.2.7")
        self.passwords = {name: self.accounts("device", name) for name in ("anna", "ben", "gone")}
        self.passwords["nurse"] = self.accounts("viewer", "nurse", "anna")
        self.accounts("remove", "gone")
        self.scorer_url = (self.folder / "secrets" / "scorer.env").read_text().strip().split("=", 1)[1]
        self.passwords["scorer"] = re.search(r"scorer:(\w+)@", self.scorer_url)[1]

    def accounts(self, *arguments):
        command = [self.folder / "accounts.sh", *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    @contextlib.contextmanager
    def login(self, user, password=None, identifier=""):
        """A client with `.verdict`, that has subscribed to everything and keeps the topics it gets in `.heard`."""
        client = paho.Client(paho.CallbackAPIVersion.VERSION2, identifier)
        client.verdict, client.heard, client.subscribed = None, [], False
        client.tls_set(str(self.authority))
        if user is not None:
            client.username_pw_set(user, password or self.passwords[user])
        client.on_connect = lambda _c, _u, _f, reason, _p: setattr(client, "verdict", reason)
        client.on_subscribe = lambda *_: setattr(client, "subscribed", True)
        client.on_message = lambda _c, _u, message: client.heard.append(message.topic)
        client.connect("127.0.0.1", self.ports[8884 if user == "scorer" else 8883])
        client.loop_start()
        try:
            wait_until(lambda: client.verdict is not None)
            if not client.verdict.is_failure:
                client.subscribe("#", 1)
                wait_until(lambda: client.subscribed)
            yield client
        finally:
            client.disconnect()
            client.loop_stop()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    system_program("openssl")
    program, site = system_program("mosquitto"), Site(tmp_path_factory.mktemp("site"))
    (home := site.folder / "mosquitto").mkdir()
    (home / "data").mkdir()
    (home / "secrets").symlink_to(site.folder / "secrets" / "broker")
    settings = (COMPOSE / "mosquitto.conf").read_text()
    settings = re.sub(r"(?m)^listener (\d+)$", lambda m: f"listener {site.ports[int(m[1])]} 127.0.0.1", settings)
    (home / "mosquitto.conf").write_text(("user root\n" if os.geteuid() == 0 else "") + settings)
    broker = subprocess.Popen([program, "-c", "mosquitto.conf"], cwd=home)
    try:
        wait_until(lambda: all(map(is_listening, site.ports.values())), what="Mosquitto")
        yield site
    finally:
        broker.kill()
        broker.wait()


def send(client, *leaves):
    for leaf in leaves:
        client.publish(f"streamsleep/{leaf}", b"{}", qos=1).wait_for_publish(30)


def heard_up_to(client, last):
    wait_until(lambda: f"streamsleep/{last}" in client.heard)
    return [topic.removeprefix("streamsleep/") for topic in client.heard]


@pytest.mark.parametrize(("user", "password"), [(None, None), ("anna", "wrong"), ("gone", None)])
def test_nobody_gets_in_without_a_current_password(site, user, password):
    with site.login(user, password) as client:
        assert client.verdict.is_failure


def test_only_tls_is_spoken_and_the_certificate_names_the_hosts(site):
    context = ssl.create_default_context(cafile=site.authority)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    for port in site.ports.values():
        for name in ("mosquitto", "bedroom.example", "192.0.2.7"):
            with context.wrap_socket(socket.create_connection(("127.0.0.1", port)), server_hostname=name) as secured:
                assert secured.version() in ("TLSv1.2", "TLSv1.3")


def test_a_device_writes_only_its_own_samples_and_a_viewer_nothing(site):
    with site.login("scorer") as scorer, site.login("anna") as anna, site.login("nurse") as nurse:
        send(nurse, "v1/anna/eeg", "v1/nurse/eeg", "v1/anna/stage")
        send(anna, "v1/ben/eeg", "v1/anna/stage", "fleet/v1/0/claim", "v1/anna/eeg", "v1/anna/eeg/7")
        assert heard_up_to(scorer, "v1/anna/eeg/7") == ["v1/anna/eeg", "v1/anna/eeg/7"]


def test_a_device_and_its_viewer_read_no_other_device_and_the_viewer_no_samples(site):
    with site.login("scorer") as scorer, site.login("anna") as anna, site.login("nurse") as nurse:
        send(scorer, "v1/ben/stage", "v1/ben/eeg", "fleet/v1/0/device/anna", "v1/anna/eeg", "v1/anna/stage")
        assert heard_up_to(anna, "v1/anna/stage") == ["v1/anna/eeg", "v1/anna/stage"]
        assert heard_up_to(nurse, "v1/anna/stage") == ["v1/anna/stage"]


def test_a_device_cannot_take_the_scorers_connection(site):
    with site.login("scorer", identifier="the-scorer") as scorer, site.login("anna", identifier="the-scorer") as anna:
        send(anna, "v1/anna/eeg")
        assert heard_up_to(scorer, "v1/anna/eeg") == ["v1/anna/eeg"]


@pytest.mark.parametrize("arguments", [["device", "#"], ["device", "anna"], ["viewer", "eve", "+"], ["init"]])
def test_a_wildcard_for_a_name_and_a_second_account_of_a_name_change_nothing(site, arguments):
    before = [path.read_bytes() for path in sorted((site.folder / "secrets" / "broker").iterdir())]
    with pytest.raises(subprocess.CalledProcessError):
        site.accounts(*arguments)
    assert [path.read_bytes() for path in sorted((site.folder / "secrets" / "broker").iterdir())] == before
    assert (site.folder / "secrets").stat().st_mode & 0o077 == 0


def test_the_fleets_file_and_the_databases_secrets_fit_each_other(site):
    conninfo = pytest.importorskip("psycopg.conninfo")
    site.accounts("database")
    services = yaml.safe_load((COMPOSE / "fleet.yaml").read_text())["services"]
    files = [*services["scorer"]["env_file"], services["postgres"]["env_file"]]
    variables = dict((site.folder / name).read_text().strip().split("=", 1) for name in files)
    address = conninfo.conninfo_to_dict(variables["STREAMSLEEP_STORE"])
    user = services["postgres"]["environment"]["POSTGRES_USER"]
    assert address == {"host": "postgres", "user": user, "dbname": user, "password": variables["POSTGRES_PASSWORD"]}
    with pytest.raises(subprocess.CalledProcessError):  # A new password would lock the fleet out.
        site.accounts("database")


def test_the_scorers_command_scores_a_device_through_this_broker(site, tmp_path):
    service = yaml.safe_load((COMPOSE / "compose.yaml").read_text())["services"]["scorer"]
    url = site.scorer_url.replace("mosquitto:8884", f"127.0.0.1:{site.ports[8884]}")
    environment = os.environ | {"STREAMSLEEP_BROKER": url, "STREAMSLEEP_CA_FILE": str(site.authority)}
    with Command(*service["command"], "--metrics-port", 0, "--json", env=environment) as scorer:
        scorer.says("ready")
        as_ben = ["--name", "ben", "--broker", f"mqtts://ben:{site.passwords['ben']}@127.0.0.1:{site.ports[8883]}"]
        night = write_edf(tmp_path / "night.edf", eeg(3))
        with Command("replay", night, "--to", "mqtt", "--speed", "max", *as_ben, env=environment) as band:
            assert band.wait() == 0
        wait_until(lambda: sum(event["status"] == "final" for event in scorer.events) == 3)
    assert [event["stage"] for event in scorer.events if event["status"] == "final"] == final_stages(score(eeg(3)))
    with site.login("scorer") as cleaner:  # The other tests expect nothing retained.
        for leaf in ("stage", "hypnogram", "summary", "status"):
            cleaner.publish(f"streamsleep/v1/ben/{leaf}", b"", qos=1, retain=True).wait_for_publish(30)
