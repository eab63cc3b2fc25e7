import json

from live_runs import Command, eeg, unique_name, write_edf


def test_the_bedtime_check_listens_to_a_real_stream(cli, mosquitto, tmp_path):
    name = unique_name()
    with Command("replay", write_edf(tmp_path / "night.edf", eeg(4)), "--to", "lsl", "--name", name) as replay:
        replay.says("waiting for a listener")
        result = cli("doctor", "--lsl-stream", name, "--broker", mosquitto.url, "--json")
    findings = {finding["check"]: finding for finding in json.loads(result.stdout)["findings"]}
    assert result.returncode == 0
    assert name in findings["LSL"]["detail"]
    assert "of a nominal 256" in findings["rate"]["detail"]
    assert {findings[check]["verdict"] for check in ("cpu", "broker", "unit", "amplitude", "hum", "contact")} == {"ok"}


def test_a_problem_is_shown_with_its_remedy_and_exits_with_1(cli, free_port):
    result = cli("doctor", "--broker", f"mqtt://127.0.0.1:{free_port}")
    assert result.returncode == 1
    assert "problem  broker" in result.stdout
    assert "Start it, or correct --broker." in result.stdout
