"""The chart as Helm and the API's schemas see it."""

import json

import pytest
import yaml

from support.helm import helm, render
from support.shell import CHART, ROOT, Failed, run

EVERYTHING = {
    "authority": "online",
    "replicas": 8,
    "retiring": 1,
    "settings": {"f": 2, "inactive_after": 1000000, "epoch": "1h30m"},
    "image": {"tag": "1", "pullSecrets": [{"name": "pull"}]},
    "log": {"level": "off"},
    "storage": {"className": "fast"},
    "monitoring": {"serviceMonitor": True, "alerts": True, "dashboard": True, "labels": {"release": "true"}},
    "podAnnotations": {"note": 'a: "b"\n{{ c }}'},
    "nodeSelector": {"disk": "ssd"},
    "tolerations": [{"operator": "Exists"}],
    "affinity": {"podAntiAffinity": {}},
    "priorityClassName": "high",
    "backup": {"enabled": True, "timeZone": "Europe/Paris", "storage": {"className": "slow"}},
    "toolbox": {"claims": ["data-rota-0"]},
    "gateway": {
        "enabled": True,
        "tlsSecret": "tls",
        "clientCertificates": True,
        "tokenSecret": "123",
        "encryptionKeySecret": "keys",
        "keyspace": "a: $(B)",
    },
}
CASES = [{}, {"authority": "offline", "networkPolicy": {"clients": [], "observers": []}}, EVERYTHING]


def one(manifests, kind, names=("rota", "rota-steward")):
    [manifest] = [m for m in manifests if m["kind"] == kind and m["metadata"]["name"] in names]
    return manifest


@pytest.mark.parametrize("values", CASES)
def test_both_helms_lint_it_and_render_the_same_valid_manifests_every_time(values, tmp_path):
    for version in [3, 4]:
        assert helm(version, "lint", "--strict", CHART, values=values).count("0 chart(s) failed") == 1
    manifests = render(values, 3)
    assert manifests == render(values, 4) == render(values, 4)

    # The validator only warns of a kind that it does not know.
    built_in = [manifest for manifest in manifests if "coreos" not in manifest["apiVersion"]]
    (tmp_path / "all.yaml").write_text(yaml.safe_dump_all(built_in))
    assert run("kubernetes-validate", "--strict", tmp_path / "all.yaml").count("passed for") == len(built_in)


def test_every_selector_matches_its_pods_and_no_others():
    manifests = render(EVERYTHING)
    nodes, steward = (one(manifests, kind)["spec"] for kind in ["StatefulSet", "Deployment"])
    of_nodes = [
        nodes["selector"]["matchLabels"],
        one(manifests, "Service")["spec"]["selector"],
        one(manifests, "PodDisruptionBudget")["spec"]["selector"]["matchLabels"],
        one(manifests, "NetworkPolicy")["spec"]["podSelector"]["matchLabels"],
        *(
            spread["labelSelector"]["matchLabels"]
            for spread in nodes["template"]["spec"]["topologySpreadConstraints"]
        ),
    ]
    of_steward = steward["selector"]["matchLabels"]
    for selector in [*of_nodes, of_steward]:
        matched = [
            selector.items() <= spec["template"]["metadata"]["labels"].items() for spec in [nodes, steward]
        ]
        assert matched == [selector is not of_steward, selector is of_steward]
    peers = one(manifests, "NetworkPolicy")["spec"]["ingress"][0]["from"]
    assert [peer["podSelector"]["matchLabels"] for peer in peers[:2]] == [of_nodes[0], of_steward]
    scraped = one(manifests, "ServiceMonitor")["spec"]["selector"]["matchLabels"]
    assert scraped.items() <= one(manifests, "Service")["metadata"]["labels"].items()


def test_the_gateways_objects_select_it_and_mount_what_its_flags_name():
    manifests = render(EVERYTHING)
    pod, service, policy = (
        one(manifests, kind, ["rota-gateway"])["spec"] for kind in ["Deployment", "Service", "NetworkPolicy"]
    )
    ours, nodes = pod["selector"]["matchLabels"], one(manifests, "NetworkPolicy")["spec"]
    assert (
        ours
        == service["selector"]
        == policy["podSelector"]["matchLabels"]
        != nodes["podSelector"]["matchLabels"]
    )
    assert {"podSelector": {"matchLabels": ours}} in nodes["ingress"][0]["from"]
    [container], volumes = pod["template"]["spec"]["containers"], pod["template"]["spec"]["volumes"]
    folders = {flag.partition("=")[2].rpartition("/")[0] for flag in container["args"]} - {""}
    assert folders == {mount["mountPath"] for mount in container["volumeMounts"]}
    names = [volume["secret"]["secretName"] for volume in volumes]
    assert names == ["keys", "rota-client-gateway", "tls", "123"]
    assert "--keyspace=a: $$(B)" in container["args"] and "--insecure" not in container["args"]


def test_the_gateway_has_a_budget_a_spread_time_to_drain_and_a_seed_that_never_moves():
    manifests = render({"gateway": {"enabled": True, "insecure": True, "drainSeconds": 40}})
    pods, budget = (
        one(manifests, kind, ["rota-gateway"])["spec"] for kind in ["Deployment", "PodDisruptionBudget"]
    )
    pod, seed = pods["template"]["spec"], one(manifests, "Service", ["rota-seed"])["spec"]
    assert [spread["labelSelector"] for spread in pod["topologySpreadConstraints"]] == [pods["selector"]] * 2
    assert (budget["selector"], budget["maxUnavailable"]) == (pods["selector"], 1)
    [container] = pod["containers"]
    assert {"name": "ROTA_DRAIN", "value": "40s"} in container["env"]
    assert pod["terminationGracePeriodSeconds"] > 40 + 43
    assert "--seed=rota-seed.store.svc.cluster.local:7001" in container["args"]
    assert seed["selector"] == one(manifests, "Service")["spec"]["selector"] and "clusterIP" not in seed


def test_the_gateway_is_probed_and_scraped_on_a_port_that_only_observers_reach():
    peers = {name: [{"podSelector": {"matchLabels": {"is": name}}}] for name in ["clients", "observers"]}
    manifests = render(EVERYTHING | {"networkPolicy": peers})
    pod, service, policy, monitor = (
        one(manifests, kind, ["rota-gateway"])
        for kind in ["Deployment", "Service", "NetworkPolicy", "ServiceMonitor"]
    )
    [container] = pod["spec"]["template"]["spec"]["containers"]
    [port] = [port["containerPort"] for port in container["ports"] if port["name"] == "metrics"]
    assert f"--metrics=:{port}" in container["args"]
    assert [container[probe]["httpGet"] for probe in ["livenessProbe", "readinessProbe"]] == [
        {"path": path, "port": "metrics"} for path in ["/livez", "/readyz"]
    ]
    assert monitor["spec"]["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    assert monitor["spec"]["endpoints"][0]["port"] in [port["name"] for port in service["spec"]["ports"]]
    reached = [(rule["from"], [port["port"] for port in rule["ports"]]) for rule in policy["spec"]["ingress"]]
    assert reached == [(peers["clients"], ["etcd", "http"]), (peers["observers"], ["metrics"])]


@pytest.mark.parametrize(
    ("tag", "metrics", "has_port"), [("0.1.0", True, False), ("mine", False, False), ("0.10.0", None, True)]
)
def test_the_gateway_of_release_1_gets_no_flag_that_it_lacks(tag, metrics, has_port):
    # None takes the value out, as `--reuse-values` from release 1's chart does.
    gateway = {"enabled": True, "insecure": True, "metrics": metrics}
    manifests = render({"image": {"tag": tag}, "gateway": gateway, "monitoring": {"serviceMonitor": True}})
    assert ("metrics" in json.dumps(manifests)) == has_port


def test_values_arrive_as_they_were_given(tmp_path):
    manifests = render(EVERYTHING)
    assert (
        one(manifests, "StatefulSet")["spec"]["template"]["metadata"]["annotations"]
        == EVERYTHING["podAnnotations"]
    )

    [dashboard] = [manifest for manifest in manifests if manifest["metadata"]["name"] == "rota-dashboard"]
    assert dashboard["metadata"]["labels"].items() >= {"grafana_dashboard": "1", "release": "true"}.items()
    assert json.loads(dashboard["data"]["rota.json"])["uid"] == "rota"
    rules = one(manifests, "PrometheusRule")["spec"]
    assert all('namespace="store"' in rule["expr"] for rule in rules["groups"][0]["rules"])
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(rules))
    run("promtool", "check", "rules", tmp_path / "rules.yaml")

    # The Operator routes an alert by its namespace, and with every pod gone no series has one.
    [down] = [rule for rule in rules["groups"][0]["rules"] if rule["alert"] == "RotaClusterDown"]
    labels = {"severity": "critical", "namespace": "store", "job": "rota"}
    alert = {"exp_labels": labels, "exp_annotations": down["annotations"]}
    case = {"alert_rule_test": [{"eval_time": "5m", "alertname": down["alert"], "exp_alerts": [alert]}]}
    (tmp_path / "test.yaml").write_text(json.dumps({"rule_files": ["rules.yaml"], "tests": [case]}))
    run("promtool", "test", "rules", tmp_path / "test.yaml")


def test_an_offline_authority_leaves_nothing_in_kubernetes_that_could_sign():
    manifests = render({"authority": "offline"})
    assert {manifest["kind"] for manifest in manifests}.isdisjoint({"Secret", "Role", "ServiceAccount"})
    assert "steward" not in json.dumps([m for m in manifests if m["kind"] != "NetworkPolicy"])


def test_the_chart_is_of_this_version():
    version = yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"]
    assert f'\nversion = "{version}"' in (ROOT / "Cargo.toml").read_text()


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"replicas": 3}, "need 4 nodes"),
        ({"retiring": 2}, "need 4 nodes"),
        ({"settings": {"f_ms": 2}}, "need 7 nodes"),
        ({"settings": {"f_ms": "many"}}, "f_ms"),
        ({"settings": {"domains": "yes please"}}, "domains"),
        ({"domainsFromZones": True, "authority": "offline"}, "domainsFromZones"),
        ({"settings": {"epoch": "soon"}}, "epoch"),
        ({"authority": "none"}, "authority"),
        ({"backup": {"enabled": True}, "authority": "offline"}, "backup.profileSecret"),
        ({"backup": {"enabled": True}, "image": {"tag": "0.1.0"}}, "backup.enabled"),
        ({"backup": {"keep": 0}}, "keep"),
        ({"replica": 7}, "replica"),
        ({"gateway": {"enabled": True, "tokenSecret": "token"}}, "gateway.insecure"),
        ({"gateway": {"enabled": True, "insecure": True}, "authority": "offline"}, "profileSecret"),
    ],
)
def test_bad_values_are_refused_by_name(values, cause):
    for version in [3, 4]:
        with pytest.raises(Failed, match=cause):
            render(values, version)
