"""Each mistake gets one line that names the cause."""

import re
import socket
import subprocess

import pytest
from live_runs import RATE, Command, Outlet, eeg, unique_name, write_edf
from servers import Mosquitto, system_program
from typer.testing import CliRunner

from streamsleep import StreamsleepError
from streamsleep.cli.main import build_app

NOTICES = ("broker:", "the first launch", "warning:", "this machine")


def refusal(result):
    assert result.returncode == 1
    (line,) = [line for line in result.stderr.splitlines() if not line.startswith(NOTICES)]
    assert line.startswith("error: ")
    return line


@pytest.mark.parametrize(
    ("seconds", "rate", "options", "cause"),
    [
        (30, RATE, ["--channel", "O2"], 'Present: "EEG Fpz-Cz"'),
        (30, 50, [], "50 Hz is outside 64 to 2000"),
        (30, 20, [], "--thinned"),
        (30, 20, ["--thinned"], "needs a model trained on thinned"),
        (12, RATE, [], "shorter than one epoch"),
        (30, RATE, ["--model", __file__], "no model bundle"),
        (30, RATE, ["--accelerator", "cuda"], "no GPU"),
        (30, RATE, ["--out", "/no/such/folder/night.csv"], "cannot write"),
    ],
)
def test_score_names_what_is_wrong(tmp_path, seconds, rate, options, cause):
    path = write_edf(tmp_path / "night.edf", eeg(1)[: seconds * rate], rate)
    with pytest.raises(StreamsleepError, match=re.escape(cause)):
        CliRunner().invoke(build_app("score"), ["score", str(path), *options], catch_exceptions=False)


@pytest.mark.parametrize("command", [["score"], ["demo"], ["replay", "--to", "mqtt"]])
def test_a_file_that_is_no_recording_is_named(cli, tmp_path, command):
    (tmp_path / "photo.edf").write_bytes(bytes(range(256)) * 9)
    assert "photo.edf" in refusal(cli(*command, tmp_path / "photo.edf"))


@pytest.mark.parametrize("arguments", [["run"], ["replay", "x.edf", "--to", "lsl", "--speed", "0"], ["fly"]])
def test_wrong_usage_exits_with_2(cli, arguments):
    assert cli(*arguments).returncode == 2


def test_a_missing_stream_lists_those_found(cli, mosquitto):
    import pylsl

    name = unique_name()
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(name, "EEG", 1, 256, "float32", name))
    result = cli("run", "--lsl-stream", "Absent", "--wait", 1, "--broker", mosquitto.url, "--no-web")
    assert f'"{outlet.get_info().name()}" (EEG, 256 Hz)' in refusal(result)


def test_run_says_that_it_waits_and_takes_the_stream_when_it_comes(mosquitto):
    name = unique_name()
    with Command(
        "run", "--lsl-stream", name, "--broker", mosquitto.url, "--no-web", "--json", "--exit-when-idle", 1
    ) as scorer:
        scorer.says(f'no LSL stream is named "{name}"')
        outlet = Outlet(name)
        outlet.push(eeg(1))
        assert scorer.wait() == 0
    assert [event["status"] for event in scorer.events] == ["provisional", "final"]


def test_a_port_in_use_is_named(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port} is in use" in refusal(cli("run", "--mqtt", "--port", port, "--no-web"))


def test_a_password_is_checked_and_never_shown(cli, tmp_path):
    passwords = tmp_path / "passwords"
    subprocess.run([system_program("mosquitto_passwd"), "-c", "-b", passwords, "me", "s3cret/@"], check=True)
    with Mosquitto(tmp_path, f"password_file {passwords}") as broker:
        for password, cause in [("s3cret", "refused us"), ("s3cret/@", "not valid")]:
            result = cli("run", "--mqtt", "--no-web", "--broker", f"mqtt://me:{password}@127.0.0.1:{broker.port}")
            assert cause in refusal(result) and "s3cret" not in result.stderr
        with Command(
            "run", "--mqtt", "--no-web", "--broker", f"mqtt://me:s3cret%2F%40@127.0.0.1:{broker.port}"
        ) as scorer:
            assert "s3cret" not in scorer.says("ready").stderr


def test_tls_verifies_the_certificate(cli, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = [
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-subj",
        "/CN=test",
        "-addext",
        "subjectAltName=IP:127.0.0.1",
    ]
    subprocess.run([system_program("openssl"), *request, "-keyout", key, "-out", certificate], check=True)
    with Mosquitto(tmp_path, f"allow_anonymous true\ncertfile {certificate}\nkeyfile {key}") as broker:
        arguments = ["run", "--mqtt", "--no-web", "--broker", f"mqtts://127.0.0.1:{broker.port}"]
        assert "not trusted" in refusal(cli(*arguments))
        with Command(*arguments, "--ca-file", certificate) as scorer:
            assert scorer.says("ready").stop() == 0
