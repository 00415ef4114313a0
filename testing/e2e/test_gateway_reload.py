"""A running gateway takes new certificates and tokens, and keeps the old ones while the new are bad."""

import os
import secrets
import shutil
import signal
import ssl
import subprocess

import pytest

from support.certificates import issue
from support.gateway import Gateway
from support.shell import Failed, run, wait_for

METRICS = "--metrics 127.0.0.1:0"


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


def status(gateway, flags):
    """0 if there was no handshake."""
    words = ["curl", "-sk", "--noproxy", "*", "-o", "/dev/null", "-w", "%{http_code}", *flags.split()]
    try:
        return int(run(*words, f"{gateway.url}/v1/openapi.json"))
    except Failed:
        return 0


def serves(gateway, certificate):
    host, port = gateway.address.removeprefix("https://").split(":")
    shown = ssl.get_server_certificate((host, int(port)))
    return ssl.PEM_cert_to_DER_cert(shown) == ssl.PEM_cert_to_DER_cert(certificate.read_text())


def test_a_secret_is_swapped_as_kubelet_does_it(calm_cluster, closing, tmp_path):
    names = ["tls.crt", "tls.key", "ca.crt", "token"]

    def publish(version):
        folder = tmp_path / version
        folder.mkdir()
        for name, authority in [("ca", None), ("tls", "ca"), ("app", "ca")]:
            issue(folder, name, authority)
        (folder / "token").write_text(token := secrets.token_hex(16))
        (tmp_path / "..data_tmp").symlink_to(version)
        (tmp_path / "..data_tmp").replace(tmp_path / "..data")
        return f"--cert {folder}/app.crt --key {folder}/app.key", token

    old_identity, old_token = publish("old")
    for name in names:
        (tmp_path / name).symlink_to(f"..data/{name}")
    flags = zip(["--tls-cert", "--tls-key", "--client-ca", "--token-file"], names, strict=True)
    gateway = closing(Gateway(calm_cluster.folder, " ".join(f"{f} {tmp_path / name}" for f, name in flags)))
    assert status(gateway, f"{old_identity} --oauth2-bearer {old_token}") == 200

    identity, token = publish("new")
    wait_for("the new Secret", lambda: status(gateway, f"{identity} --oauth2-bearer {token}") == 200)
    assert status(gateway, f"{identity} --oauth2-bearer {old_token}") == 401
    assert status(gateway, f"{old_identity} --oauth2-bearer {token}") == 0
    gateway.etcdctl(f"{identity} --cacert {tmp_path}/new/ca.crt --user any:{token} get key")


def test_bad_files_leave_the_old_ones_in_use_and_are_logged_once(
    calm_cluster, closing, tmp_path, log, background
):
    # The second lasts past 2049, when certificates change their way of writing a date.
    issue(tmp_path, "old", days=2)
    issue(tmp_path, "new", days=36500)
    cert, key, token_file = (tmp_path / name for name in ["tls.crt", "tls.key", "token"])
    shutil.copy(tmp_path / "old.crt", cert)
    shutil.copy(tmp_path / "old.key", key)
    token_file.write_text(token := secrets.token_hex(16))
    flags = f"{METRICS} --tls-cert {cert} --tls-key {key} --token-file {token_file}"
    gateway = closing(Gateway(calm_cluster.folder, f"{flags} --keyspace {secrets.token_hex(8)}", log=log))

    def check_served(name):
        assert serves(gateway, tmp_path / name)
        dates = run("openssl", "x509", "-noout", "-dates", "-in", tmp_path / name).splitlines()
        told = [gateway.metric(f"certificate_{end}_timestamp_seconds") for end in ["start", "expiry"]]
        assert told == [ssl.cert_time_to_seconds(line.partition("=")[2]) for line in dates]

    def failures(kind):
        return [
            gateway.metric(f'{name}{{credential="{kind}"}}')
            for name in ["failed_reloads_total", "reload_failing"]
        ]

    _, events = background(
        *gateway.etcdctl_words(f"--cacert {tmp_path}/old.crt --user a:{token} watch key --rev 1")
    )
    wait_for("the watch", lambda: gateway.metric('watchers{front="etcd"}') == 1)

    shutil.copy(tmp_path / "new.crt", tmp_path / "next")
    (tmp_path / "next").replace(cert)
    cause = "tls.key is not the key of the certificate"
    wait_for("the cause", lambda: cause in log.read_text())
    # Noticing this takes further polls, at which the key was still the wrong one.
    token_file.unlink()
    wait_for("the other cause", lambda: "still using the old token: cannot read" in log.read_text())
    assert (log.read_text().count(cause), failures("tls"), failures("token")) == (1, [1, 1], [1, 1])
    check_served("old.crt")
    assert status(gateway, f"--oauth2-bearer {token}") == 200

    # Nothing has changed, so only the signal can make it try again.
    gateway.process.send_signal(signal.SIGHUP)
    wait_for("another try", lambda: log.read_text().count(cause) == 2)

    shutil.copy(tmp_path / "new.key", key)
    token_file.write_text(token)
    wait_for("the recovery", lambda: failures("tls")[1] == failures("token")[1] == 0)
    check_served("new.crt")
    gateway.etcdctl(f"--cacert {cert} --user a:{token} put key value")
    # The watcher trusts only the old certificate, so it cannot have connected again.
    assert [next(events) for _ in range(3)] == ["PUT", "key", "value"]
    assert token not in log.read_text()


def test_a_token_from_a_pipe_is_read_once_and_sighup_does_no_harm(calm_cluster, closing, tmp_path, log):
    token, pipe = secrets.token_hex(16), tmp_path / "pipe"
    os.mkfifo(pipe)
    writer = subprocess.Popen(["sh", "-c", f"echo {token} > {pipe}"])
    gateway = closing(Gateway(calm_cluster.folder, f"--token-file {pipe}", log=log))
    writer.wait()
    gateway.process.send_signal(signal.SIGHUP)
    wait_for("the signal", lambda: "no certificate or token in a file" in log.read_text())
    assert status(gateway, f"--oauth2-bearer {token}") == 200
    gateway.process.terminate()
    assert gateway.process.wait() == 0
