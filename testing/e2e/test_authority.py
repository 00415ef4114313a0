"""etcd's Go client of 3.5.0 sends an `:authority` that HTTP/2 does not allow. Here grpcio sends the same."""

import secrets

import grpc
import pytest

from support.certificates import issue
from support.gateway import Gateway
from support.shell import wait_for

OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]


def reconnect(server, authority, trusted=None):
    server.channel.close()
    options = [*OPTIONS, ("grpc.default_authority", authority)]
    if trusted:
        # grpcio checks the authority against the certificate, unless it is told what name to expect.
        options.append(("grpc.ssl_target_name_override", "127.0.0.1"))
        credentials = grpc.ssl_channel_credentials(trusted.read_bytes())
        server.channel = grpc.secure_channel(server.address.removeprefix("https://"), credentials, options)
    else:
        server.channel = grpc.insecure_channel(server.address, options)


def check_calls(server):
    watch = server.stream("Watch")
    assert watch.ask(create_request={"key": b"key"})["created"]
    values = [secrets.token_bytes(size) for size in [1, 1 << 20, 100]]
    for value in values:
        server.call("Put", key=b"key", value=value)
        assert server.call("Range", key=b"key")["kvs"][0]["value"] == value
    events = watch.events()
    assert [next(events)["kv"]["value"] for _ in values] == values
    # Enough different headers to turn the connection's HPACK table over several times.
    calls = [
        server.method("Range").future({"key": b"key"}, metadata=[("trace", secrets.token_hex(200))])
        for _ in range(50)
    ]
    assert {call.result().kvs[0].value for call in calls} == {values[-1]}


def listed(server):
    return [member["clientURLs"] for member in server.call("MemberList")["members"]]


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_calls_and_streams_work_and_the_members_can_be_dialled(scheme, calm_cluster, closing, tmp_path):
    issue(tmp_path, "tls")
    tls = f"--tls-cert {tmp_path}/tls.crt --tls-key {tmp_path}/tls.key" if scheme == "https" else ""
    gateway = closing(Gateway(calm_cluster.folder, f"--keyspace {secrets.token_hex(8)} {tls}"))
    trusted, address = tls and tmp_path / "tls.crt", gateway.address.removeprefix("https://")

    reconnect(gateway, f"#initially=[{scheme}://first.example:1;{scheme}://{address}]", trusted)
    check_calls(gateway)
    assert listed(gateway) == [[f"{scheme}://first.example:1"]]
    reconnect(gateway, "#initially=[]", trusted)
    assert listed(gateway) == [[f"{scheme}://{address}"]]


def test_too_many_headers_close_a_mended_connection_and_no_other(calm_cluster, closing, tmp_path):
    gateway = closing(Gateway(calm_cluster.folder, log=tmp_path / "log"))
    many = [(f"x{n}", "") for n in range(70)]
    assert gateway.method("Status")({}, metadata=many).version
    reconnect(gateway, "#")
    assert gateway.call("Status")["version"]
    assert gateway.method("Status").future({}, metadata=many).exception().code().name == "UNAVAILABLE"
    wait_for("the cause", lambda: "64 fields" in (tmp_path / "log").read_text())
