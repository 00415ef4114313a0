"""The metrics, the alerts and the dashboard, against Prometheus itself."""

import contextlib
import json
import math
import re
import subprocess
import urllib.parse

import yaml

from support.certificates import issue
from support.gateway import Gateway
from support.loopback import Cluster
from support.shell import CHART, ROOT, free_port, get, run, wait_for

ALERTS = CHART / "files" / "alerts.yaml"
RULES = yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]
VARIABLES = {"$job": "rota", "$namespace": ".*", "$__rate_interval": "5m", "$__range": "1h"}


def test_each_alert_passes_its_test_and_has_an_entry_in_the_runbook():
    tests = ROOT / "testing" / "e2e" / "alerts.test.yaml"
    run("promtool", "check", "rules", ALERTS)
    run("promtool", "test", "rules", tests)
    names = [rule["alert"] for rule in RULES]
    assert [
        test["alert_rule_test"][1]["alertname"] for test in yaml.safe_load(tests.read_text())["tests"]
    ] == names
    assert re.findall(r"^## (Rota\w+)", (ROOT / "docs" / "runbook.md").read_text(), re.MULTILINE) == names


@contextlib.contextmanager
def prometheus(folder, jobs):
    scrapes = [
        {"job_name": job, "scrape_interval": "1s", "static_configs": [{"targets": targets}]}
        for job, targets in jobs.items()
    ]
    (folder / "prometheus.yml").write_text(yaml.safe_dump({"scrape_configs": scrapes}))
    address = f"127.0.0.1:{free_port()}"

    def query(expression):
        status, body = get(f"http://{address}/api/v1/query?{urllib.parse.urlencode({'query': expression})}")
        assert status in (200, 503), body
        values = (
            [float(series["value"][1]) for series in json.loads(body)["data"]["result"]]
            if status == 200
            else []
        )
        return [value for value in values if not math.isnan(value)]

    process = subprocess.Popen(
        [
            "prometheus",
            f"--web.listen-address={address}",
            "--storage.tsdb.path=tsdb",
            "--config.file=prometheus.yml",
        ],
        cwd=folder,
    )
    try:
        yield query
    finally:
        process.kill()
        process.wait()


def test_every_query_has_data_after_a_reconfiguration(tmp_path, closing):
    with contextlib.closing(Cluster(tmp_path, 4)) as cluster:
        request = cluster.init()
        joiner = cluster.addresses.pop()
        observed = f"127.0.0.1:{free_port()}"
        jobs = {"rota": [*cluster.addresses, joiner], "rota-gateway": [observed]}
        with prometheus(tmp_path, jobs) as query:
            cluster.found()
            issue(tmp_path, "tls")
            cluster.rota("client key --out keys.toml")
            files = "--tls-cert tls.crt --tls-key tls.key --encryption-key keys.toml"
            gateway = closing(Gateway(tmp_path, f"--metrics {observed} {files}"))
            # One of the codes that count as the gateway's failure.
            (tmp_path / "large").write_bytes(bytes(5 << 20))
            curl = ["curl", "-s", "--noproxy", "*", "--cacert", "tls.crt", "--http1.1"]
            subprocess.run([*curl, "--data-binary", "@large", f"{gateway.address}/v3/kv/put"], cwd=tmp_path)
            wait_for("the first scrapes", lambda: len(query("rota_epoch")) == 4)
            for n in range(8):
                cluster.rota(f"kv put key value --keyspace space{n}")
                cluster.rota(f"object put name{n} genesis.toml")
            cluster.addresses.append(joiner)
            cluster.admit(request)
            cluster.wait_until_ready(4)
            cluster.processes[0].kill()
            for n in range(8):
                cluster.rota(f"kv put key again --keyspace space{n}")

            for fact in [
                'count(rota_members{state="inactive"} == 1) == 4',
                'count(max_over_time(rota_members{state="active"}[5m]) == 5) >= 4',
                "max(rota_silent_members) == 1",
                'sum(rota_probes_total{outcome="missed"}) > 0',
                "count(sum by (layer) (rota_handover_received_bytes_total) > 0) == 2",
                "count(sum by (layer) (rota_requests_total) > 0) == 2",
                "count(sum by (phase) (rota_reconfiguration_phase_duration_seconds_count) > 0) == 4",
                "sum(rota_leases_granted_total) > 0",
                "sum(rota_misbehaviour_total) == 0",
                'count_over_time(rota_gateway_calls_total{code="429"}[5m]) > 1',
            ]:
                wait_for(fact, lambda fact=fact: query(fact))

            # A quantile needs calls between two scrapes.
            timed = "sum(rate(rota_gateway_call_duration_seconds_count[5m])) > 0"
            wait_for(
                timed, lambda: run(*curl, f"{gateway.url}/v1/openapi.json", cwd=tmp_path) and query(timed)
            )

            panels = json.loads((CHART / "files" / "dashboard.json").read_text())["panels"]
            for expression in [target["expr"] for panel in panels for target in panel["targets"]]:
                assert query(re.sub(r"\$\w+", lambda name: VARIABLES[name[0]], expression)), expression
            for selector in {found for rule in RULES for found in re.findall(r"\w+\{[^}]*\}", rule["expr"])}:
                assert query(selector), f"an alert reads {selector}, which does not exist"

            metrics = "".join(get(f"http://{address}/metrics")[1] for address in [joiner, observed])
            run("promtool", "check", "metrics", stdin=metrics)
            documented = set(re.findall(r"`(rota_\w+)", (ROOT / "docs" / "monitoring.md").read_text()))
            assert documented == set(re.findall(r"^# TYPE (\w+)", metrics, re.MULTILINE))
