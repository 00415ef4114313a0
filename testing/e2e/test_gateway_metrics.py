"""What the port of `rota gateway --metrics` says. test_monitoring.py has its panels and alerts."""

import json
import re
import secrets
import signal
import socket
import urllib.parse

from support.gateway import Gateway
from support.json_api import post
from support.nfs import CREDENTIALS, LAST_FRAGMENT, NFS, opaque, words
from support.shell import get, run, wait_for

METRICS = "--metrics 127.0.0.1:0"


def calls(gateway):
    text = get(f"{gateway.metrics_url}/metrics")[1]
    series = re.findall(r'calls_total\{code="(.*)",front="(.*)",method="(.*)"\} (\d+)', text)
    return {(front, method, code): int(count) for code, front, method, count in series}


def test_calls_are_counted_under_names_that_no_caller_chooses(calm_cluster, closing):
    flags = f"{METRICS} --nfs 127.0.0.1:0 --keyspace {secrets.token_hex(8)}"
    gateway = closing(Gateway(calm_cluster.folder, flags))
    gateway.call("Put", key=b"key")
    gateway.call("Put", key=b"")
    post(gateway.address, "kv/range", key=b"key")
    get(f"http://{gateway.address}/health")
    for name in ["one", "two"]:
        assert gateway.channel.unary_unary(f"/{name}/{name}").future(b"").exception()
        get(f"http://{gateway.address}/v3/{name}")
        get(f"{gateway.url}/v1/{name}")
        get(f"{gateway.url}/v1/objects/{secrets.token_hex(8)}")
    port = urllib.parse.parse_qs(urllib.parse.urlsplit(gateway.nfs_url).query)["nfsport"][0]
    with socket.create_connection(("127.0.0.1", int(port))) as nfs:
        for procedure, arguments in [(0, b""), (1, opaque(b"no handle"))]:
            record = words(procedure, 0, 2, NFS, 3, procedure) + CREDENTIALS + arguments
            nfs.sendall(words(LAST_FRAGMENT | len(record)) + record)
        wait_for("NFS's replies", lambda: sum(front == "nfs" for front, _, _ in calls(gateway)) == 2)
        assert gateway.metric('connections{front="nfs"}') == 1

    assert calls(gateway) == {
        ("etcd", "Put", "OK"): 1,
        ("etcd", "Put", "InvalidArgument"): 1,
        ("etcd", "other", "Unimplemented"): 2,
        ("etcd-json", "Range", "200"): 1,
        ("etcd-json", "other", "404"): 2,
        ("http", "other", "404"): 2,
        ("http", "getObject", "404"): 2,
        ("nfs", "NULL", "NFS3_OK"): 1,
        ("nfs", "GETATTR", "NFS3ERR_BADHANDLE"): 1,
    }
    assert gateway.metric('call_duration_seconds_count{front="etcd",method="Put"}') == 2

    named = {"other"}
    for path, methods in json.loads(get(f"{gateway.url}/v1/openapi.json")[1])["paths"].items():
        for method in methods.keys() - {"parameters"}:
            url = gateway.url + path.format(id="0" * 64, name="counted")
            run("curl", "-s", "--noproxy", "*", "-X", method.upper(), url)
            named.add(methods[method]["operationId"])
    assert {method for front, method, _ in calls(gateway) if front == "http"} == named


def test_gauges_rise_and_fall_with_the_load_and_the_cluster(own_cluster, closing, tmp_path):
    gateway = closing(Gateway(tmp_path, METRICS))

    def probes():
        codes = [get(f"{gateway.metrics_url}/{probe}")[0] for probe in ["livez", "readyz"]]
        return [*codes, gateway.metric("has_cluster")]

    def load():
        return [
            gateway.metric(f'{name}{{front="etcd"}}')
            for name in ["connections", "watchers", "in_flight_bytes"]
        ]

    watch = gateway.stream("Watch")
    assert all(watch.ask(create_request={"key": key})["created"] for key in [b"a", b"b"])
    assert load() == [1, 2, 0] and gateway.metric("certificate_expiry_timestamp_seconds") is None
    wait_for("readiness", lambda: probes() == [200, 200, 1])

    for process in own_cluster.running.values():
        process.send_signal(signal.SIGSTOP)
    put = gateway.method("Put").future({"key": b"key", "value": bytes(500_000)})
    wait_for("the put's bytes", lambda: load()[2] > 500_000)
    put.cancel()
    wait_for("the put's end", lambda: ("etcd", "Put", "Cancelled") in calls(gateway))
    wait_for("the loss", lambda: probes() == [200, 503, 0])

    for process in own_cluster.running.values():
        process.send_signal(signal.SIGCONT)
    watch.call.cancel()
    gateway.channel.close()
    wait_for("the return", lambda: probes() == [200, 200, 1] and load() == [0, 0, 0])
