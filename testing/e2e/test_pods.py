"""The rendered pods, and the Compose file, in containers of the real image."""

import json
import secrets

import pytest

from support.kubelet import Kubelet
from support.shell import ROOT, ROTA, free_port, get, run, wait_for

SETTINGS = {"epoch": "10s", "min_epoch": "500ms", "lease": "5s", "probe_interval": "1s"}
STEWARD = "rota-steward"
TOOLBOX = "rota-toolbox"
GATEWAY = {"enabled": True, "insecure": True}


@pytest.fixture
def kubelet(tmp_path, image):
    kubelet = Kubelet(tmp_path, image)
    yield kubelet
    kubelet.close()


def nodes(count):
    return [f"rota-{ordinal}" for ordinal in range(count)]


def wait_for_members(kubelet, rota, count):
    """Until the first so many pods, as they are now, are the members and are ready."""

    def has_settled():
        status = json.loads(rota("status --json"))
        requests = "".join(
            get(f"http://{kubelet.addresses[pod]}:8080/request.toml")[1] for pod in nodes(count)
        )
        is_a_pod = [member["key"] in requests for member in status["members"]]
        return status["settled"] and not status["leaving"] and is_a_pod == [True] * count and status

    status = wait_for(f"{count} members", has_settled)
    kubelet.wait_until_ready(nodes(count))
    return status


def wait_until_it_says(kubelet, pod, words):
    wait_for(words, lambda: words in get(f"http://{kubelet.addresses[pod]}:8080/readyz")[1])


def wait_until_they_have_new_keys(kubelet, *pods):
    """A container's first process gets no signal in the moment in which it starts again."""
    for pod in pods:
        wait_until_it_says(kubelet, pod, "waiting for a genesis")


def store(rota):
    rota("kv put key value --timeout 60s")
    rota("object put name /etc/debian_version")
    return rota("blob put /usr/bin/bash").strip()


def assert_intact(kubelet, rota, blob):
    assert rota("kv get key --timeout 60s") == "value"
    assert rota("object get name") == kubelet.exec("rota-0", "cat /etc/debian_version")
    size = int(kubelet.exec("rota-0", "stat --format %s /usr/bin/bash"))
    assert json.loads(rota(f"blob get {blob} --out /dev/null --json"))["bytes"] == size


def restart_all_on_new_addresses(kubelet):
    before, pods = set(kubelet.addresses.values()), list(kubelet.pods)
    for pod in pods:
        kubelet.kill(pod)
    kubelet.start("rota-0")
    wait_until_it_says(kubelet, "rota-0", "waiting for a lease")
    assert kubelet.probe("rota-0", "livenessProbe") and not kubelet.probe("rota-0", "readinessProbe")
    for pod in set(pods) - {"rota-0"}:
        kubelet.start(pod)
    assert before.isdisjoint(kubelet.addresses[pod] for pod in pods)
    kubelet.wait_until_ready(pods)


def test_with_an_online_authority_one_install_founds_a_cluster_that_then_looks_after_itself(kubelet):
    def rota(line):
        return kubelet.exec(STEWARD, f"rota {line}")

    kubelet.upgrade({})
    service_key = wait_for_members(kubelet, rota, 5)["service_key"]
    assert "secret_key" in kubelet.api.files("secrets", "rota-admin")["client.toml"]
    assert "secret_key" not in json.dumps(kubelet.api.files("configmaps", "rota-enrolment"))
    blob = store(rota)

    values = {"settings": SETTINGS, "replicas": 6}
    kubelet.upgrade(values)
    assert wait_for_members(kubelet, rota, 6)["settings"]["epoch"] == "10s"
    kubelet.lose_volume("rota-0")
    wait_for_members(kubelet, rota, 6)

    kubelet.upgrade(values | {"retiring": 2})
    wait_for_members(kubelet, rota, 4)
    wait_until_they_have_new_keys(kubelet, "rota-4", "rota-5")
    kubelet.upgrade(values | {"replicas": 4})
    kubelet.upgrade(values | {"replicas": 4, "podAnnotations": {"upgraded": "yes"}})
    # The volume of a pod that was scaled away is still there.
    kubelet.upgrade(values | {"replicas": 5, "podAnnotations": {"upgraded": "yes"}})
    wait_for_members(kubelet, rota, 5)

    restart_all_on_new_addresses(kubelet)
    assert wait_for_members(kubelet, rota, 5)["service_key"] == service_key
    assert_intact(kubelet, rota, blob)
    assert kubelet.api.refusals == []

    kubelet.upgrade(values | {"replicas": 5, "podAnnotations": {"upgraded": "yes"}, "gateway": GATEWAY})
    kubelet.wait_until_ready(["rota-gateway"])
    address = kubelet.addresses["rota-gateway"]
    assert (
        run("etcdctl", f"--endpoints={address}:2379", "--command-timeout=60s", "get", "key") == "key\nvalue\n"
    )
    curl = ["curl", "-sf", "--noproxy", "*", "-H", "Host: rota-gateway.store:8379"]
    assert run(*curl, f"http://{address}:8379/v1/objects/name") == rota("object get name")


def test_with_an_offline_authority_pods_join_only_by_certificate(kubelet, tmp_path_factory):
    desk = tmp_path_factory.mktemp("offline")

    def authority(line):
        return run(ROTA, "authority", *line.split(), "--dir", "auth", cwd=desk)

    def collect(pod):
        request = wait_for("a request", lambda: kubelet.exec(pod, "cat /var/lib/rota/node/request.toml"))
        (desk / f"{pod}.toml").write_text(request)
        return f"{pod}.toml"

    def publish(file):
        kubelet.api.patch("configmaps", "rota-enrolment", {file: (desk / file).read_text()})

    def hand_over(file):
        kubelet.exec(TOOLBOX, f"tee {file}", stdin=(desk / file).read_text())

    def rota(line):
        return kubelet.exec(TOOLBOX, f"rota {line}")

    def sign(command, file, rest):
        epoch = json.loads(rota("status --json"))["epoch"]
        authority(f"{command} --cluster cluster.toml --epoch {epoch} --out {file} {rest}")

    def admit(pod):
        sign("admit", f"{pod}.cert", collect(pod))
        publish(f"{pod}.cert")

    def revoke(pod):
        members = json.loads(rota("status --json"))["members"]
        [key] = [member["key"] for member in members if member["address"].startswith(f"{pod}.")]
        sign("revoke", "revoke.cert", f"--key {key}")
        kubelet.exec(TOOLBOX, "rota cluster submit -", stdin=(desk / "revoke.cert").read_text())

    values = {"authority": "offline", "replicas": 4}
    kubelet.upgrade(values)
    authority("init")
    settings = ",".join(f"{name}={value}" for name, value in SETTINGS.items())
    authority(f"genesis --set {settings} --out genesis.toml {' '.join(map(collect, nodes(4)))}")
    publish("genesis.toml")
    hand_over("genesis.toml")
    (desk / "cluster.toml").write_text(rota("cluster pin --genesis genesis.toml --out -"))
    authority("client --cluster cluster.toml --name ops --role admin --out ops.toml")
    hand_over("ops.toml")
    blob = store(rota)

    kubelet.upgrade(values | {"replicas": 5})
    admit("rota-4")
    wait_for_members(kubelet, rota, 5)

    kubelet.lose_volume("rota-0")
    wait_until_it_says(kubelet, "rota-0", "admission")
    revoke("rota-0")
    admit("rota-0")
    wait_for_members(kubelet, rota, 5)

    revoke("rota-4")
    wait_for_members(kubelet, rota, 4)
    wait_until_they_have_new_keys(kubelet, "rota-4")
    kubelet.upgrade(values | {"podAnnotations": {"upgraded": "yes"}})
    # Members need nothing but their volumes.
    for file in kubelet.api.project("configmaps", "rota-enrolment").iterdir():
        file.unlink()
    kubelet.api.objects.clear()
    restart_all_on_new_addresses(kubelet)
    hand_over("ops.toml")
    assert_intact(kubelet, rota, blob)

    kubelet.upgrade(values | {"replicas": 0, "toolbox": {"claims": ["data-rota-0", "data-rota-3"]}})
    authority("fence --cluster cluster.toml --out recovery.cert")
    hand_over("recovery.cert")
    for n in [0, 3]:
        rota(f"node salvage --dir /claims/data-rota-{n}/node --cert recovery.cert --out {n}.salvage")
    assert "no acknowledged write is missing" in rota("restore --check 0.salvage 3.salvage")


def test_the_compose_file_founds_a_cluster(image):
    port, project = free_port(), f"rotatest{secrets.token_hex(4)}"

    def compose(line):
        return run(
            "env",
            f"IMAGE={image}",
            f"PAGE_PORT={port}",
            "docker-compose",
            "-p",
            project,
            *line.split(),
            cwd=ROOT,
        )

    try:
        compose("up --detach --no-build")
        wait_for("the first node", lambda: get(f"http://127.0.0.1:{port}/readyz")[0] == 200)
        wait_for("the profile", lambda: compose("exec -T steward rota kv put key value --json"))
        assert compose("exec -T steward rota kv get key") == "value"
        assert compose("exec -T steward id -u").strip() == "65532"
    finally:
        compose("down --volumes")
