"""etcd's JSON API and its probes, with a real etcd as the control."""

import collections
import json
import socket

import pytest

from support.gateway import Gateway
from support.json_api import Call, comparable, post
from support.requests import Requests
from support.shell import PATIENCE_SECONDS, get

URLS = {
    "Range": "kv/range",
    "Put": "kv/put",
    "DeleteRange": "kv/deleterange",
    "Txn": "kv/txn",
    "Compact": "kv/compaction",
    "LeaseGrant": "lease/grant",
    "LeaseRevoke": "lease/revoke",
    "LeaseKeepAlive": "lease/keepalive",
    "LeaseTimeToLive": "lease/timetolive",
    "LeaseLeases": "kv/lease/leases",
}


def same(servers, path, body):
    theirs, ours = (comparable(Call(server.address, path, body).result()) for server in servers)
    # The gateway answers a failed precondition as etcd 3.5 does.
    theirs[0] = 400 if theirs[0] == 412 else theirs[0]
    for _, answer in [theirs, ours]:
        if isinstance(answer, dict):
            # etcd keeps these in hash maps, and the two were asked at different times.
            answer.get("keys", []).sort()
            answer.get("leases", []).sort(key=str)
            if "grantedTTL" in answer:
                answer["TTL"] = 0 < int(answer["grantedTTL"]) - int(answer["TTL"]) < 600
    assert ours == theirs, f"{path} {body}"
    return ours


def test_random_requests_get_the_same_json(each_etcd, gateway):
    requests, outcomes = Requests(7), collections.Counter()
    for _ in range(600):
        name, fields = requests.next()
        if name == "Watch":
            continue
        status, answer = same([each_etcd, gateway], URLS[name], fields)
        requests.revision = max(requests.revision, answer.get("header", 0))
        if name == "Compact" and status == 200:
            requests.compacted = fields["revision"]
        outcomes[answer.get("error", name)] += 1
    assert len(outcomes) >= 15 and min(outcomes[name] for name in ["Range", "Put", "Txn"]) > 30


def test_each_way_of_writing_a_request_reads_as_in_etcd(each_etcd, gateway):
    servers = [each_etcd, gateway]
    for key in ["YQ==", "Yg==", "+/8="]:
        same(servers, "/v3beta/kv/put", {"key": key, "value": key, "unknown": [1], "lease": None})
    everything = {"key": "AA==", "rangeEnd": "AA=="}
    for options in [
        {"sortOrder": "DESCEND", "limit": "2"},
        {"sort_order": 2, "sort_target": "MOD", "limit": 2},
    ]:
        assert same(servers, "kv/range", everything | options)[1]["more"]
    compare = {"key": "YQ==", "result": "NOT_EQUAL", "target": "CREATE", "createRevision": "0"}
    steps = [{"requestDeleteRange": {"key": "YQ==", "prev_kv": True}}]
    assert same(servers, "kv/txn", {"compare": [compare], "success": steps})[1]["succeeded"]
    assert same(servers, "lease/leases", "")[0] == 200

    for bad in ["{", "[]", '{"key": "?"}', '{"key": 5}', '{"limit": 1.5}', '{"sort_order": "UP"}']:
        for status, answer in (Call(server.address, "kv/range", bad).result() for server in servers):
            assert (status, answer["code"]) == (400, 3), bad
    assert [Call(server.address, "kv/nothing", {}).result()[0] for server in servers] == [404, 404]
    assert [get(f"http://{server.address}/v3/kv/range")[0] for server in servers] == [405, 405]


def test_a_watch_streams_the_same_lines(each_etcd, gateway, closing):
    seen = []
    create = {"key": "YQ==", "range_end": "eg==", "prev_kv": True}
    # Two requests in one body.
    body = "".join(
        json.dumps({"create_request": it}) for it in [create, {"key": "eg==", "filters": ["NOPUT"]}]
    )
    for server in [each_etcd, gateway]:
        lines = closing(Call(server.address, "watch", body)).lines()
        seen.append([next(lines), next(lines)])
        for path, key in [
            ("put", b"a"),
            ("put", b"a"),
            ("deleterange", b"a"),
            ("put", b"z"),
            ("deleterange", b"z"),
        ]:
            post(server.address, f"kv/{path}", key=key, value=b"1")
            if (path, key) != ("put", b"z"):
                seen[-1].append(next(lines))
    assert comparable(seen[1]) == comparable(seen[0])
    assert [line["result"]["events"][0].get("type") for line in seen[1][2:]] == [
        None,
        None,
        "DELETE",
        "DELETE",
    ]


@pytest.mark.parametrize(
    ("path", "body", "status", "cause"),
    [
        ("kv/put", {"key": b"k", "value": bytes(4 << 20)}, 429, "larger than max"),
        ("kv/txn", {"success": [{}] * 2000}, 400, "more than 1280 elements"),
        ("kv/txn", {"other": [0] * 200_000}, 429, "at most 100000 values"),
        ("kv/txn", '{"success":[{"request_txn":' * 200, 400, "recursion limit"),
        ("watch", {"create_request": {"key": bytes(70_000)}}, 429, "at most 64 KiB"),
        ("watch", '{"create_request": {', 400, "cut short"),
    ],
    ids=range(6),
)
def test_a_request_past_a_limit_is_refused_with_the_cause(gateway, path, body, status, cause):
    answer = Call(gateway.address, path, body).result()
    assert answer[0] == status and cause in str(answer[1])


def test_json_needs_the_token_and_no_web_page_can_send_it(calm_cluster, gateway, closing, tmp_path):
    for headers in [{"Origin": "http://page.example"}, {"Host": "page.example"}]:
        assert Call(gateway.address, "kv/put", {"key": b"k"}, headers).result()[0] == 403
    assert "kvs" not in post(gateway.address, "kv/range", key=b"k")

    (tmp_path / "token").write_text(token := "0123456789abcdef")
    at = closing(Gateway(calm_cluster.folder, f"--token-file {tmp_path / 'token'}")).address
    assert post(at, "kv/range", key=b"k")["error"] == "etcdserver: user name is empty"
    assert "authentication failed" in post(at, "auth/authenticate", name="root", password="wrong")["error"]
    ticket = post(at, "auth/authenticate", name="root", password=token)["token"]
    assert Call(at, "kv/range", {"key": b"k"}, {"Authorization": ticket}).result()[0] == 200
    for path in ["/health/../v3/kv/range", "/version/x", "/readyz/kv/range"]:
        assert Call(at, path, {"key": b"k"}).result()[0] == 404
    assert [get(f"http://{at}/{probe}")[0] for probe in ["version", "health", "livez", "readyz"]] == [200] * 4


def test_the_probes_have_etcds_fields(each_etcd, gateway):
    for probe in ["version", "health"]:
        theirs, ours = (json.loads(get(f"http://{it.address}/{probe}")[1]) for it in [each_etcd, gateway])
        assert theirs.keys() <= ours.keys() and ours.get("health", "true") == "true"
    assert (
        get(f"http://{gateway.address}/readyz/linearizable_read?verbose")[1]
        == "[+]linearizable_read ok\nok\n"
    )
    [member] = post(gateway.address, "cluster/member/list")["members"]
    assert member["clientURLs"] == [f"http://{gateway.address}"]
    assert post(gateway.address, "maintenance/status")["leader"] == member["ID"]


def test_a_stranger_that_reads_nothing_has_few_answers_kept(gateway):
    def frame(kind, flags, stream, payload):
        return len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload

    headers, reset, settings = 1, 3, 4
    no_window = frame(settings, 0, 0, bytes([0, 4, 0, 0, 0, 0]))
    # `GET`, `http` and the path, in HPACK. The flags end the head and the stream.
    asks = [frame(headers, 5, stream, b"\x82\x86\x04\x08/version") for stream in range(1, 200, 2)]
    host, port = gateway.address.split(":")
    with socket.create_connection((host, int(port)), timeout=PATIENCE_SECONDS) as connection:
        connection.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + no_window + b"".join(asks))
        kinds, received = collections.Counter(), connection.makefile("rb")
        while kinds[headers] + kinds[reset] < len(asks):
            head = received.read(9)
            received.read(int.from_bytes(head[:3]))
            kinds[head[3]] += 1
    assert 0 < kinds[headers] <= 64
