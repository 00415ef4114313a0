"""What the chart tells the steward, and what it lets the steward and the nodes do."""

import json

import pytest

from support.helm import render
from support.shell import Failed

VALUES = {
    "replicas": 8,
    "retiring": 1,
    "settings": {"f": 2, "inactive_after": 1000000, "epoch": "1h30m"},
    "gateway": {"enabled": True, "insecure": True},
}
SETTINGS = ["epoch=1h30m", "f=2", "inactive_after=1000000"]
DOMAIN = "rota.store.svc.cluster.local:7001"


def rendered(values, version=4):
    return {f"{each['kind']}/{each['metadata']['name']}": each for each in render(values, version)}


@pytest.mark.parametrize("version", [3, 4])
def test_the_values_reach_the_steward_as_they_were_given(version):
    gateway = {"role": "writer", "allow": ["write:kv:a: b*", "read:blob"]}
    clients = {"app": {"role": "reader", "quota": "1GiB"}, "gateway": gateway}
    objects = rendered(VALUES | {"clients": clients}, version)
    assert json.loads(objects["StatefulSet/rota"]["metadata"]["annotations"]["rota/steward"]) == {
        "suffix": f".{DOMAIN}",
        "retiring": [7],
        "seeds": ["rota-seed.store.svc.cluster.local:7001"],
        "settings": SETTINGS,
        "clients": {
            "app": {"role": "reader", "quota": "1GiB", "secret": "rota-client-app"},
            "gateway": gateway | {"isGateway": True, "secret": "rota-client-gateway"},
        },
    }


@pytest.mark.parametrize(("version", "domains"), [(3, True), (4, "on")])
def test_zones_and_the_settings_that_are_words_reach_the_steward(version, domains):
    values = {"domainsFromZones": True, "settings": {"domains": domains, "f_ms": "auto"}}
    plan = json.loads(
        rendered(values, version)["StatefulSet/rota"]["metadata"]["annotations"]["rota/steward"]
    )
    assert (plan["zones"], plan["settings"]) == (True, ["domains=on", "f_ms=auto"])
    assert (plan["retiring"], plan["clients"]) == ([], {})


@pytest.mark.parametrize("image", [{"tag": "0.1.0"}, {"tag": "mine", "release1": True}])
def test_an_image_of_release_1_gets_the_steward_that_it_knows(image):
    objects = rendered(VALUES | {"image": image})
    steward = objects["Deployment/rota-steward"]["spec"]
    [container] = steward["template"]["spec"]["containers"]
    assert container["args"][5:] == [
        *(f"--node=rota-{ordinal}.{DOMAIN}" for ordinal in range(7)),
        f"--retire=rota-7.{DOMAIN}",
        *(f"--set={setting}" for setting in SETTINGS),
    ]
    assert steward["strategy"] == {"type": "Recreate"} and "readinessProbe" not in container
    everything = json.dumps(objects)
    assert "pre-stop" not in everything and "rota-client" not in everything


def test_each_account_has_only_the_rights_that_it_uses():
    objects = rendered({"clients": {"app": {"role": "writer"}}})

    def rights(role):
        return {
            f"{verb} {resource} {name}"
            for rule in objects[f"Role/{role}"]["rules"]
            for verb in rule["verbs"]
            for resource in rule["resources"]
            for name in rule.get("resourceNames", ["*"])
        }

    shared = {"get configmaps rota-enrolment", "list endpointslices *"}
    assert rights("rota-node") == shared | {"get statefulsets/scale rota"}
    secrets = ["rota-authority", "rota-admin", "rota-client-app"]
    assert rights("rota-steward") == shared | {
        *(f"{verb} secrets {name}" for verb in ["get", "patch"] for name in secrets),
        "patch configmaps rota-enrolment",
        "get statefulsets rota",
        "patch statefulsets/scale rota",
        "create events *",
    }


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"clients": {"app": {}}}, "role"),
        ({"clients": {"app": {"role": "owner"}}}, "role"),
        ({"clients": {"app": {"role": "writer", "quota": 5}}}, "quota"),
        ({"clients": {"app": {"role": "writer", "scopes": []}}}, "scopes"),
        ({"clients": {"app": {"role": "writer", "allow": []}}}, "allow"),
        ({"clients": {"app": {"role": "writer", "allow": ["write:kv:"]}}}, "allow"),
        ({"clients": {"My App": {"role": "writer"}}}, "My App"),
        ({"clients": {"app": {"role": "writer"}}, "authority": "offline"}, "online authority"),
        ({"clients": {"app": {"role": "writer"}}, "image": {"tag": "0.1.0"}}, "release 1"),
    ],
)
def test_a_client_that_cannot_be_issued_is_refused_by_name(values, cause):
    for version in [3, 4]:
        with pytest.raises(Failed, match=cause):
            render(values, version)
