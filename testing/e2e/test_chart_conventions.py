"""The values that users of Helm expect of any chart, and what they expect of its versions."""

import json
import re
import shutil

import pytest
import yaml

from support.helm import helm, render
from support.shell import CHART, ROOT, TOOLS, Failed, run

ALL_PODS = {
    "toolbox": {"enabled": True},
    "backup": {"enabled": True},
    "gateway": {"enabled": True, "insecure": True},
}
COMPONENTS = {"node", "steward", "toolbox", "gateway", "backup", "test"}
DIGEST = "sha256:" + "ab" * 32


def pods(manifests):
    """Each component's pod, or the template of its pods."""
    found = {}
    for manifest in manifests:
        spec = manifest.get("spec", {})
        spec = spec.get("jobTemplate", {}).get("spec", spec)
        if pod := manifest if manifest["kind"] == "Pod" else spec.get("template"):
            found[pod["metadata"]["labels"]["app.kubernetes.io/component"]] = pod
    assert found.keys() == COMPONENTS
    return found


def containers(pod):
    return pod["spec"].get("initContainers", []) + pod["spec"]["containers"]


def render_from(chart, values):
    return [each for each in yaml.safe_load_all(helm(4, "template", "rota", chart, values=values)) if each]


@pytest.mark.parametrize("version", [3, 4])
def test_the_usual_values_reach_every_pod(version):
    variable = {"name": "TEXT", "value": 'a: "b"\n{{ c }}'}
    values = ALL_PODS | {
        "commonLabels": {"team": "store", "tier": "any"},
        "podLabels": {"tier": "1"},
        "podAnnotations": {"of": "node"},
        "steward": {"podAnnotations": {"of": "steward"}},
        "extraEnv": [variable],
        "image": {"digest": DIGEST},
        "podSecurityContext": {"runAsUser": None, "fsGroup": 7},
        "securityContext": {"readOnlyRootFilesystem": False},
    }
    manifests = render(values, version)
    assert {manifest["metadata"]["labels"]["team"] for manifest in manifests} == {"store"}
    for component, pod in pods(manifests).items():
        assert pod["metadata"]["labels"].items() >= {"team": "store", "tier": "1"}.items()
        annotated = pod["metadata"].get("annotations", {}).get("of")
        assert annotated == (component if component in ["node", "steward"] else None)
        context = pod["spec"]["securityContext"]
        assert (context.get("runAsUser"), context["fsGroup"], context["runAsNonRoot"]) == (None, 7, True)
        for container in containers(pod):
            assert container["image"] == f"rota@{DIGEST}"
            assert variable in container["env"]
            assert container["securityContext"] == {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": False,
                "capabilities": {"drop": ["ALL"]},
            }


@pytest.mark.parametrize(
    ("values", "name"), [({"fullnameOverride": "vault"}, "vault"), ({"nameOverride": "kv"}, "rota-kv")]
)
def test_an_overridden_name_is_in_every_name_and_address(values, name):
    manifests = render(ALL_PODS | values)
    assert all(re.fullmatch(f"{name}(-.+)?", manifest["metadata"]["name"]) for manifest in manifests)
    services = set(re.findall(r"([\w-]+)\.store\.svc", json.dumps(manifests)))
    assert name in services and all(service.startswith(name) for service in services)


def test_a_version_with_build_metadata_makes_valid_labels_and_a_valid_tag(tmp_path):
    version = "1.2.3+" + "b" * 51 + ".cut"
    run(
        TOOLS / "helm4/bin/helm",
        "package",
        CHART,
        "--version",
        version,
        "--app-version",
        "1.2.3+b7",
        cwd=tmp_path,
    )
    [package] = tmp_path.iterdir()
    for pod in pods(render_from(package, ALL_PODS)).values():
        labels = pod["metadata"]["labels"]
        assert labels["helm.sh/chart"] == "rota-1.2.3_" + "b" * 51
        assert labels["app.kubernetes.io/version"] == "1.2.3_b7"
        assert {container["image"] for container in containers(pod)} == {"rota:1.2.3_b7"}


def test_another_chart_can_depend_on_it_with_a_condition(tmp_path):
    shutil.copytree(CHART, tmp_path / "charts" / "rota")
    dependency = {"name": "rota", "version": ">=0.0.0-0", "condition": "rota.enabled"}
    chart = {"apiVersion": "v2", "name": "app", "version": "1.0.0", "dependencies": [dependency]}
    (tmp_path / "Chart.yaml").write_text(json.dumps(chart))
    assert render_from(tmp_path, {"rota": {"enabled": True}}) == render({})
    assert render_from(tmp_path, {"rota": {"enabled": False}}) == []


def test_with_only_the_values_of_release_1_the_pods_are_as_confined(tmp_path):
    """`helm upgrade --reuse-values` puts the old chart's defaults in place of the new one's."""
    source = run(ROOT / "testing/e2e/release1", "--source").strip()
    chart = shutil.copytree(CHART, tmp_path / "rota")
    shutil.copy(f"{source}/charts/rota/values.yaml", chart)

    def contexts(manifests):
        return {
            component: [each["securityContext"] for each in [pod["spec"], *containers(pod)]]
            for component, pod in pods(manifests).items()
        }

    assert contexts(render_from(chart, ALL_PODS)) == contexts(render(ALL_PODS))


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"podLabels": {"app.kubernetes.io/component": "mine"}}, "app.kubernetes.io/component"),
        ({"fullnameOverride": "a.b"}, "fullnameOverride"),
        ({"image": {"digest": "latest"}}, "digest"),
        ({"extraEnv": {"A": "b"}}, "extraEnv"),
    ],
)
def test_a_usual_value_that_would_break_the_release_is_refused_by_name(values, cause):
    for version in [3, 4]:
        with pytest.raises(Failed, match=cause):
            render(values, version)
