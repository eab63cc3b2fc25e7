import socket

from servers import Mosquitto

from streamsleep.doctor.connections import check_broker
from streamsleep.transport.address import BrokerAddress, parse_broker


def test_no_broker_is_a_problem_only_if_one_was_named(free_port):
    assert check_broker(BrokerAddress(port=free_port), embedded=True).verdict == "ok"
    assert check_broker(BrokerAddress(port=free_port), embedded=False).verdict == "problem"


def test_a_broker_on_the_embedded_ones_port_is_pointed_out(mosquitto):
    finding = check_broker(parse_broker(mosquitto.url), embedded=True)
    assert finding.verdict == "warning"
    assert f"--broker {mosquitto.url}" in finding.advice


def test_a_refusal_is_reported_without_the_password(tmp_path):
    with Mosquitto(tmp_path, "allow_anonymous false") as broker:
        finding = check_broker(parse_broker(f"mqtt://me:hunter2@127.0.0.1:{broker.port}"), embedded=False)
    assert finding.verdict == "problem"
    assert "refused" in finding.detail
    assert "hunter2" not in repr(finding)


def test_a_server_that_never_answers_is_a_problem():
    with socket.create_server(("127.0.0.1", 0)) as server:
        finding = check_broker(BrokerAddress(port=server.getsockname()[1]), embedded=False)
    assert finding.verdict == "problem" and "does not answer" in finding.detail
