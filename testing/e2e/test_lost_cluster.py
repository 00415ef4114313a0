"""A server that has lost its quorum says so. Each check runs on real etcd too, as the control."""

import json
import signal

import pytest

from support.gateway import Gateway, Stream, start_etcd
from support.json_api import Call, post
from support.shell import Failed, get, wait_for

NO_LEADER = {"code": "UNAVAILABLE", "error": "etcdserver: no leader"}
REQUIRE_LEADER = [("hasleader", "true")]


@pytest.fixture(params=["etcd", "gateway"])
def server_and_others(request, closing, tmp_path):
    if request.param == "etcd":
        first, *others = map(closing, start_etcd(tmp_path, 3))
        return first, [other.process for other in others]
    cluster = request.getfixturevalue("own_cluster")
    return closing(Gateway(tmp_path)), list(cluster.running.values())


def test_every_way_of_asking_shows_that_there_is_no_leader(server_and_others, closing):
    server, others = server_and_others
    lease = server.call("LeaseGrant", TTL=600)["ID"]

    def requiring(name):
        return Stream(lambda requests: server.method(name)(requests, metadata=REQUIRE_LEADER))

    watch, renewals, patient = requiring("Watch"), requiring("LeaseKeepAlive"), server.stream("Watch")
    create = {"create_request": {"key": b"key"}}
    lines = closing(Call(server.address, "watch", create, {"Grpc-Metadata-hasleader": "true"})).lines()
    assert watch.ask(**create)["created"] and patient.ask(**create)["created"] and next(lines)["result"]
    assert renewals.ask(ID=lease)["TTL"] == 600

    for process in others:
        process.send_signal(signal.SIGSTOP)
    assert watch.next() == NO_LEADER and renewals.next() == NO_LEADER
    assert requiring("Watch").next() == NO_LEADER
    assert next(lines)["error"]["message"] == NO_LEADER["error"]
    refused = Call(server.address, "kv/put", {"key": b"key"}, {"Grpc-Metadata-hasleader": "true"}).result()
    assert (refused[0], refused[1]["error"]) == (503, NO_LEADER["error"])
    status = server.call("Status")
    assert "leader" not in status and post(server.address, "maintenance/status")["errors"] == [
        NO_LEADER["error"]
    ]
    code, health = get(f"http://{server.address}/health")
    assert (code, json.loads(health)["health"]) == (503, "false")
    if isinstance(server, Gateway):
        probes = ["readyz", "livez", "readyz?exclude=linearizable_read", "health?serializable=true"]
        assert [get(f"http://{server.address}/{probe}")[0] for probe in probes] == [503, 200, 200, 200]

    for process in others:
        process.send_signal(signal.SIGCONT)
    wait_for("health", lambda: get(f"http://{server.address}/health")[0] == 200)
    wait_for("a write", lambda: "error" not in server.call("Put", key=b"key", value=b"back"))
    # The refused put has not happened, and a watch that asked for no leader has waited.
    assert next(patient.events())["kv"]["value"] == b"back"


def test_gateways_list_each_other_and_one_that_is_cut_off_sends_its_callers_on(
    own_cluster, closing, tmp_path
):
    urls = ["http://127.0.0.2:2379", "http://[::1]:2379", "https://gateway.example:2379"]
    one = closing(Gateway(tmp_path, f"--advertise {urls[2]} --advertise {urls[0]},{urls[1].upper()}/"))
    other = closing(Gateway(tmp_path, f"--advertise {','.join(urls)}"))
    members = one.call("MemberList")["members"]
    assert members == other.call("MemberList")["members"]
    assert [member["clientURLs"] for member in members] == [[url] for url in urls]
    assert len({member["ID"] for member in members}) == len({member["name"] for member in members}) == 3

    for process in own_cluster.running.values():
        process.send_signal(signal.SIGSTOP)
    wait_for("the loss", lambda: get(f"http://{one.address}/health")[0] == 503)
    # Waiting would end with "request timed out", which leaves a write's outcome unknown.
    assert one.call("Put", key=b"key") == NO_LEADER
    assert one.call("MemberList")["members"] == members


@pytest.mark.parametrize(
    "url", ["127.0.0.1:2379", "http://host", "http://0.0.0.0:2379", "http://a/b:1", "http://::1:1"]
)
def test_a_url_that_no_client_could_dial_is_refused(calm_cluster, url):
    with pytest.raises(Failed, match="ended with 2: .*--advertise"):
        calm_cluster.rota(f"gateway --etcd 127.0.0.1:0 --advertise {url}")
