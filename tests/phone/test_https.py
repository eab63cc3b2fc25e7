import http.client
import ssl
import stat
import subprocess

import pytest
from audience import Servers
from servers import system_program

from streamsleep.errors import StreamsleepError
from streamsleep.formats.folders import default_folder
from streamsleep.phone import https
from streamsleep.phone.https import Https, load_certificate


def status_of(servers, trusted, **headers):
    context = ssl.create_default_context(cafile=trusted)
    connection = http.client.HTTPSConnection("127.0.0.1", servers.web_port, timeout=60, context=context)
    connection.request("GET", "/", headers=headers)
    status = connection.getresponse().status
    connection.close()
    return status


def own_certificate(folder, name="own", passphrase=None):
    certificate, key = folder / f"{name}.crt", folder / f"{name}.key"
    command = [system_program("openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    command += ["-subj", "/CN=bed", "-addext", "subjectAltName=DNS:*.home.test,DNS:bed.test,IP:127.0.0.1"]
    command += ["-passout", f"pass:{passphrase}"] if passphrase else ["-nodes"]
    subprocess.run([*command, "-out", certificate, "-keyout", key], check=True, capture_output=True)
    return certificate, key


def test_our_certificate_verifies_is_private_and_lasts_until_the_address_changes(monkeypatch):
    path = default_folder() / "page.pem"
    with Servers(certificate=load_certificate(Https(), lan=False)) as servers:
        assert status_of(servers, path) == 200
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    versions = [path.read_text()]
    for address in ("192.0.2.1", "192.0.2.2", "192.0.2.1"):
        monkeypatch.setattr(https, "lan_addresses", lambda address=address: [address])
        load_certificate(Https(), lan=True)
        versions.append(path.read_text())
    assert versions[0] != versions[1] != versions[2] == versions[3]


def test_our_certificate_is_made_again_if_its_file_is_damaged():
    load_certificate(Https(), lan=False)
    (path := default_folder() / "page.pem").write_text("cut sho")
    load_certificate(Https(), lan=False)
    assert "PRIVATE KEY" in path.read_text()


def test_the_names_in_a_users_certificate_are_served_and_no_others(tmp_path):
    path, key = own_certificate(tmp_path)
    certificate = load_certificate(Https(path, key), lan=True)
    assert certificate.host == "bed.test"
    with Servers(certificate=certificate) as servers:
        hosts = ["bed.test", "pi.home.test", "other.test"]
        assert [status_of(servers, path, Host=host) for host in hosts] == [200, 200, 403]


def test_a_certificate_saved_on_windows_is_read(tmp_path):
    path, key = own_certificate(tmp_path)
    for file in (path, key):
        file.write_bytes(b"\xef\xbb\xbf" + file.read_bytes().replace(b"\n", b"\r\n"))
    assert load_certificate(Https(path, key), lan=False).host == "bed.test"


def test_a_certificate_that_cannot_be_used_is_refused_with_the_reason(tmp_path):
    (path, key), (_, other_key) = own_certificate(tmp_path), own_certificate(tmp_path, "other")
    for given, reason in [
        (Https(key, path), "holds no certificate"),
        (Https(path), "does not hold the private key"),
        (Https(path, other_key), "does not hold the private key"),
        (Https(*own_certificate(tmp_path, "locked", "secret")), "passphrase"),
    ]:
        with pytest.raises(StreamsleepError, match=reason):
            load_certificate(given, lan=False)
