"""Who gets the rights of a gateway's profile."""

import http.server
import json
import secrets
import threading

import pytest

from support.browser import Browser
from support.certificates import issue
from support.gateway import Gateway
from support.shell import Failed, run, wait_for

TOKEN = secrets.token_hex(16)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    for name, authority in [("ca", None), ("server", "ca"), ("client", "ca"), ("stranger", None)]:
        issue(folder, name, authority)
    run(*"openssl req -new -subj /CN=old -key client.key -out old.csr".split(), cwd=folder)
    run(*"openssl x509 -req -in old.csr -CA ca.crt -CAkey ca.key -out old.crt".split(), cwd=folder)
    run(*"openssl x509 -in server.crt -outform DER -out server.der".split(), cwd=folder)
    (folder / "token").write_text(f"{TOKEN}\n")
    return folder


def status_of(url, flags=""):
    return int(
        run("curl", "-s", "--noproxy", "*", "-o", "/dev/null", "-w", "%{http_code}", *flags.split(), url)
    )


def test_it_refuses_to_start_unguarded_beyond_loopback_or_with_bad_files(calm_cluster, files):
    tls = f"--tls-cert {files}/server.crt --tls-key {files}/server.key"
    for flags, cause in [
        ("--etcd :0", "--insecure"),
        ("--etcd 127.0.0.1:0 --http [::]:0", "--insecure"),
        (f"--http :0 {tls}", "add --client-ca or --token-file, or"),
        (f"--http :0 --token-file {files}/token", "add --tls-cert and --tls-key, or"),
        (f"--cert-file {files}/old.crt --key-file {files}/client.key", "not X.509 version 3"),
        (f"--tls-cert {files}/server.der --tls-key {files}/server.key", "convert DER"),
        (f"--http {calm_cluster.addresses[0]}", "already in use"),
        (f"--tls-cert {files}/server.crt", "--tls-key"),
        (
            f"--tls-cert {files}/server.key --tls-key {files}/server.key",
            "server.key does not hold a certificate",
        ),
        (
            f"--tls-cert {files}/server.crt --tls-key {files}/server.crt",
            "server.crt does not hold an unencrypted",
        ),
        (f"--tls-cert {files}/server.crt --tls-key {files}/client.key", "client.key is not the key"),
        (f"{tls} --client-ca {files}/token", "token does not hold an authority"),
        (f"--token-file {files}/ca.crt", "ca.crt does not hold a token"),
        ("--host http://name", "no scheme"),
        (f"--etcd 127.0.0.1:0 --keyspace {'k' * 257}", "256 bytes"),
    ]:
        with pytest.raises(Failed, match=f"(?s)ended with 2: .*{cause}") as failed:
            calm_cluster.rota(f"gateway {flags}")
        assert TOKEN not in str(failed.value)


def test_a_token_is_a_bearer_token_and_any_users_password(calm_cluster, files, closing, tmp_path):
    # As Windows saves them.
    for name in ["server.crt", "server.key", "token"]:
        (tmp_path / name).write_text((files / name).read_text().replace("\n", " \r\n"), "utf-16")
    flags = f"--tls-cert {tmp_path}/server.crt --tls-key {tmp_path}/server.key --token-file {tmp_path}/token"
    gateway, trust = closing(Gateway(calm_cluster.folder, flags)), f"--cacert {files}/ca.crt"
    given = [f"--oauth2-bearer {TOKEN}", f"--oauth2-bearer {TOKEN}0", ""]
    assert [status_of(f"{gateway.url}/v1/status", f"{trust} {token}") for token in given] == [200, 401, 401]

    assert gateway.etcdctl(f"{trust} --user any:{TOKEN} lock door echo held") == "held\n"
    for login, cause in [("--user any:guess", "authentication failed"), ("", "user name is empty")]:
        with pytest.raises(Failed, match=cause):
            gateway.etcdctl(f"{trust} {login} get key")


def test_every_call_of_the_etcd_front_needs_the_token(calm_cluster, files, closing):
    gateway = closing(Gateway(calm_cluster.folder, f"--token-file {files}/token"))
    answers = [gateway.call(name) for name in ["Range", "Txn", "LeaseLeases", "Status", "MemberList"]]
    answers += [gateway.stream(name).ask() for name in ["Watch", "LeaseKeepAlive"]]
    assert answers == [{"code": "INVALID_ARGUMENT", "error": "etcdserver: user name is empty"}] * 7
    wrong = gateway.method("Status").future({}, metadata=[("token", "guess")]).exception()
    assert (wrong.code().name, wrong.details()) == ("UNAUTHENTICATED", "etcdserver: invalid auth token")


def test_a_login_that_never_arrives_is_ended(gateway):
    never = threading.Event()
    login = gateway.channel.stream_unary("/etcdserverpb.Auth/Authenticate").future(iter(never.wait, True))
    assert "did not arrive" in login.exception().details()
    never.set()


def test_with_a_client_ca_only_its_certificates_get_in(calm_cluster, files, closing, capfd):
    flags = f"--tls-cert {files}/server.crt --tls-key {files}/server.key --client-ca {files}/ca.crt"
    gateway, trust = closing(Gateway(calm_cluster.folder, flags)), f"--cacert {files}/ca.crt"
    client, stranger = (
        f"{trust} --cert {files}/{n}.crt --key {files}/{n}.key" for n in ["client", "stranger"]
    )
    assert status_of(f"{gateway.url}/v1/status", client) == 200
    assert gateway.address in gateway.etcdctl(f"{client} member list")
    for others in [trust, stranger]:
        with pytest.raises(Failed):
            status_of(f"{gateway.url}/v1/status", others)
        with pytest.raises(Failed):
            gateway.etcdctl(f"{others} member list --command-timeout 2s")
    assert "it has shown no certificate" in capfd.readouterr().err


def test_only_its_own_host_names_are_answered(calm_cluster, closing):
    url = closing(Gateway(calm_cluster.folder, "--host rota-gateway")).url + "/v1/openapi.json"
    hosts = ["localhost:1", "rota-gateway", "rebound.example"]
    assert [status_of(url, f"-H Host:{host}") for host in hosts] == [200, 200, 403]


class Page(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"<html>another site</html>")


def test_a_page_in_a_local_browser_can_neither_write_nor_read(gateway, closing, tmp_path):
    secret = f"{gateway.url}/v1/objects/secret"
    run("curl", "-sf", "--noproxy", "*", "-T", "-", secret, stdin="window.leak = 1")
    site = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Page)
    threading.Thread(target=site.serve_forever, daemon=True).start()
    browser = closing(Browser(tmp_path / "browser"))
    browser.call("Page.navigate", url=f"http://127.0.0.1:{site.server_port}/")
    wait_for("the page", lambda: browser.text("body") == "another site")
    site.shutdown()

    # The first two need no preflight.
    browser.evaluate(f"""
        const script = Object.assign(document.createElement('script'), {{ src: '{secret}' }});
        const loaded = new Promise((onload, onerror) => Object.assign(script, {{ onload, onerror }}));
        document.body.append(script);
        Promise.allSettled([
            loaded,
            fetch('{gateway.url}/v1/blobs', {{ method: 'POST', mode: 'no-cors', body: 'planted' }}),
            fetch('{secret}'),
            fetch('{secret}', {{ method: 'DELETE' }}),
            fetch('http://{gateway.address}/etcdserverpb.KV/Put', {{ method: 'POST', body: 'x' }}),
        ]).then(all => window.outcomes = all.map(outcome => outcome.status));
    """)
    assert wait_for("the attempts", lambda: browser.evaluate("window.outcomes")) == ["rejected"] * 5
    assert browser.evaluate("window.leak") is None and status_of(secret) == 200
    statuses = [seen["statusCode"] for seen in browser.seen("Network.responseReceivedExtraInfo")]
    assert statuses.count(403) >= 4 and 201 not in statuses, json.dumps(statuses)
