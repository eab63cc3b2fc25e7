"""What can be checked of the images, the unit and the manifests without an engine, an init system or a cluster."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer
import yaml
from servers import system_program

from streamsleep.cli.main import build_app

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
KUBERNETES = DEPLOY / "kubernetes"


def manifests():
    names = yaml.safe_load((KUBERNETES / "kustomization.yaml").read_text())["resources"]
    return [document for name in names for document in yaml.safe_load_all((KUBERNETES / name).read_text())]


def parameters(command):
    return typer.main.get_command(build_app(command)).commands[command].params


@pytest.mark.parametrize("name", ["Dockerfile", "Dockerfile.cuda"])
def test_an_image_is_built_from_files_that_exist_and_does_not_run_as_root(name):
    text = (DEPLOY / "docker" / name).read_text()
    sources = [source for line in re.findall(r"(?m)^COPY (.*) \S+$", text) for source in line.split()]
    assert {"streamsleep", "firmware_bridge", "pyproject.toml"} <= set(sources)
    assert all((ROOT / source).exists() for source in sources)
    assert int(re.findall(r"(?m)^USER (\d+)", text)[-1]) > 0


@pytest.mark.parametrize("name", ["streamsleep", "streamsleep-tonight"])
def test_systemd_finds_no_fault_in_the_unit(tmp_path, name):
    unit = tmp_path / f"{name}.service"
    text = (DEPLOY / "systemd" / unit.name).read_text()
    unit.write_text(text.replace("/opt/streamsleep/bin", str(Path(sys.executable).parent)))
    verdict = subprocess.run([system_program("systemd-analyze"), "verify", unit], capture_output=True, text=True)
    assert verdict.returncode == 0
    assert unit.name not in verdict.stderr


@pytest.mark.parametrize(("name", "command"), [("streamsleep", "run"), ("streamsleep-tonight", "tonight")])
def test_a_units_variables_are_options_of_its_command(name, command):
    variables = set(re.findall(r"STREAMSLEEP_\w+", (DEPLOY / "systemd" / f"{name}.env").read_text()))
    assert variables and variables <= {parameter.envvar for parameter in parameters(command)}


def test_the_manifests_fit_the_kubernetes_schemas():
    validator = pytest.importorskip("kubernetes_validate")
    for manifest in manifests():
        validator.validate(manifest, "1.33", strict=True)
    with pytest.raises(validator.ValidationError):
        validator.validate(manifests()[0] | {"spec": {"replica": 3}}, "1.33", strict=True)


def test_the_manifests_fit_each_other_and_the_command_line():
    pods = {m["metadata"]["name"]: m["spec"]["template"] for m in manifests() if "template" in m["spec"]}
    for service in (m["spec"] for m in manifests() if m["kind"] == "Service"):
        (container,) = pods[service["selector"]["app"]]["spec"]["containers"]
        assert {port["port"] for port in service["ports"]} <= {port["containerPort"] for port in container["ports"]}
    assert all(pod["spec"]["securityContext"]["runAsNonRoot"] for pod in pods.values())
    (fleet,) = pods["fleet"]["spec"]["containers"]
    used = {word for word in fleet["args"] + [v["name"] for v in fleet["env"]] if word.startswith(("--", "STREAM"))}
    assert used <= {name for parameter in parameters("fleet") for name in (*parameter.opts, parameter.envvar)}


def test_dask_neither_pauses_nor_kills_a_worker_for_its_memory():
    dask_worker = pytest.importorskip("distributed.cli.dask_worker")
    (pod,) = (
        m["spec"]["template"] for m in manifests() if m["kind"] == "Deployment" and m["metadata"]["name"] == "worker"
    )
    (container,) = pod["spec"]["containers"]
    options = dask_worker.main.make_context("worker", container["command"][2:] + container["args"]).params
    assert options["memory_limit"] == "0"


def test_the_readiness_probe_can_reach_nats_and_no_queue_expires():
    settings = re.sub("#.*", "", (KUBERNETES / "nats.conf").read_text())
    (nats,) = (
        m["spec"]["template"]["spec"]["containers"][0]
        for m in manifests()
        if (m["kind"], m["metadata"]["name"]) == ("StatefulSet", "nats")
    )
    (port,) = (port for port in nats["ports"] if port["name"] == nats["readinessProbe"]["httpGet"]["port"])
    assert f"http: 0.0.0.0:{port['containerPort']}" in settings
    assert "consumer_inactive_threshold" not in settings


def test_nats_accepts_its_configuration(tmp_path):
    nats = system_program("nats-server")
    request = ["req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=nats", "-keyout", "tls.key"]
    subprocess.run([system_program("openssl"), *request, "-out", "tls.crt"], cwd=tmp_path, check=True)
    (tmp_path / "users").mkdir()
    shutil.copy(KUBERNETES / "users.example.conf", tmp_path / "users" / "users.conf")
    (tmp_path / "nats.conf").write_text((KUBERNETES / "nats.conf").read_text().replace("/etc/nats/tls", str(tmp_path)))
    environment = os.environ | {"POD_NAME": "nats-0"}
    assert subprocess.run([nats, "-t", "-c", tmp_path / "nats.conf"], env=environment).returncode == 0
