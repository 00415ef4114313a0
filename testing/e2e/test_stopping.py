"""What a load balancer and a rolling upgrade go by: readiness, and a gateway that drains."""

import http.client
import signal
import time

from support.gateway import Gateway
from support.loopback import Cluster
from support.shell import PATIENCE_SECONDS, free_port, get, wait_for

METRICS = "--metrics 127.0.0.1:0"


def test_a_draining_gateway_fails_its_probes_and_serves_on(calm_cluster, closing):
    gateway = closing(Gateway(calm_cluster.folder, f"{METRICS} --keyspace draining --drain 1h"))
    probes = [f"{gateway.metrics_url}/readyz", f"http://{gateway.address}/readyz"]
    wait_for("readiness", lambda: [get(url)[0] for url in probes] == [200, 200])
    kept = closing(http.client.HTTPConnection(gateway.url.removeprefix("http://"), timeout=PATIENCE_SECONDS))

    def put():
        kept.request("PUT", "/v1/objects/draining", b"value")
        response = kept.getresponse()
        response.read()
        return response.status < 300, response.will_close

    assert put() == (True, False)
    gateway.process.terminate()
    wait_for("the drain", lambda: [get(url) for url in probes] == [(503, "the gateway is stopping\n")] * 2)
    # The second is on a new connection.
    assert [put(), put()] == [(True, True)] * 2
    assert "header" in gateway.call("Put", key=b"key") and get(f"{gateway.metrics_url}/livez")[0] == 200

    brief = closing(Gateway(calm_cluster.folder, "--drain 100ms"))
    brief.process.terminate()
    assert brief.process.wait(PATIENCE_SECONDS) == 0


def test_a_gateway_stays_ready_for_http_when_only_its_keyspaces_group_is_lost(tmp_path, closing):
    cluster = closing(Cluster(tmp_path, 5, "epoch=1h"))
    cluster.found()
    gateway = closing(Gateway(tmp_path, METRICS))

    def group(line):
        return {cluster.addresses.index(address) for address in cluster.rota(f"locate {line}").split()}

    # Of five groups, two lack one of any two members.
    lost = sorted(group("kv default"))[:2]
    name = next(name for name in range(500) if not group(f"object {name}").issuperset(lost))
    cluster.rota(f"object put {name} admin.toml")
    assert get(f"{gateway.url}/v1/objects/{name}")[0] == 200
    for node in lost:
        cluster.running.pop(node).kill()

    def probe():
        return get(f"{gateway.metrics_url}/readyz")

    wait_for(
        "the verdict", lambda: probe() == (200, "the keyspace's group does not answer, but most members do\n")
    )
    assert gateway.metric("has_cluster") == 0 and get(f"http://{gateway.address}/readyz")[0] == 503
    assert get(f"{gateway.url}/v1/objects/{name}")[0] == 200
    for process in cluster.running.values():
        process.send_signal(signal.SIGSTOP)
    wait_for("the gateway to be cut off", lambda: probe()[0] == 503)


class Named(Cluster):
    """Its members have the name `localhost`, which does not follow one to another address."""

    def init(self):
        name, port = f"n{len(self.addresses)}", free_port()
        self.addresses.append(f"127.0.0.1:{port}")
        self.rota(f"node init --dir {name} --address localhost:{port}")
        return f"{name}/request.toml"


def test_a_node_that_has_moved_waits_for_dns_while_a_client_of_release_1_is_connected(old, tmp_path, closing):
    cluster = closing(Named(tmp_path, 4, "epoch=1h"))
    cluster.found()
    gateway = closing(Gateway(tmp_path, program=old.rota))
    assert "header" in gateway.call("Put", key=b"key")

    def restart(host, ttl):
        cluster.running[0].terminate()
        assert cluster.running[0].wait(PATIENCE_SECONDS) == 0
        listen = cluster.addresses[0].replace("127.0.0.1", host)
        cluster.start(0, f"--cluster cluster.toml --listen {listen} --dns-ttl {ttl}")

    def readiness():
        return get(f"http://{cluster.addresses[0]}/readyz")

    restart("127.0.0.2", "1h")
    wait_for("its reason", lambda: readiness()[0] == 503 and "waiting for DNS" in readiness()[1])
    # Before the second of these, it has stayed at one address for the whole of a wait.
    for host in ["127.0.0.3", "127.0.0.4"]:
        began = time.monotonic()
        restart(host, "100ms")
        cluster.wait_until_ready(0)
        assert time.monotonic() - began > 5
