"""What a cluster says of its version and its members' releases, and the raise to version 2."""

import json
import re
from collections.abc import Iterable
from typing import Any

from .clients import Client
from .mixed import MixedCluster, Node
from .releases import Release
from .shell import Failed, wait_for

SIGN = "authority set --dir auth --cluster cluster.toml"
SUBMIT = "cluster submit raise.cert"

Support = dict[str, tuple[str | None, int | None]]


def support_in(members: Iterable[Any]) -> Support:
    return {member["address"]: (member["release"], member["max_version"]) for member in members}


def support_in_metrics(node: Node) -> Support:
    return {
        labels["address"]: (labels["release"], int(value))
        for series, value in node.metrics().items()
        if series.startswith("rota_member_max_version{")
        for labels in [dict(re.findall(r'(\w+)="([^"]*)"', series))]
    }


def wait_for_reports(client: Client, version: int) -> None:
    """Until the command, the gateway, and the page and the metrics of a new node all tell the truth.

    Each asks the members, and may miss a slow one at first. `client` is of the new release.
    """
    cluster = client.cluster
    truth: Support = {node.address: (None, None) for node in cluster.nodes}
    running = [(node, node.release) for node in cluster.nodes if node.process and node.release]
    truth |= {node.address: (release.name, release.max_version) for node, release in running}
    answering: Support = {address: support for address, support in truth.items() if support[0]}

    def agree(source: str, found: object, expected: object) -> None:
        if found != expected:
            raise Failed(f"{source} has {found}, and not {expected}")

    def all_agree() -> bool:
        assert (answer := client.http("GET", "/v1/status"))
        for source, status in [("status", cluster.status(client.release)), ("HTTP", json.loads(answer[0]))]:
            agree(source, (status["version"], support_in(status["members"])), (version, truth))
        for node in [node for node, release in running if release == client.release][:1]:
            page = support_in(json.loads(node.get("/status.json")[1])["cluster"]["nodes"])
            # A node shows what a silent member last told it, if anything.
            for source, shown in [("the page", page), ("/metrics", support_in_metrics(node))]:
                agree(source, {address: shown.get(address) for address in answering}, answering)
            gauges = [node.metrics()[name] for name in ["rota_cluster_version", "rota_max_version"]]
            agree("/metrics", gauges, [version, client.release.max_version])
        return True

    wait_for("the members' releases to be reported", all_agree)


def assert_warns(said: bytes) -> None:
    """Of the two things that a raise ends."""
    assert re.search(rb"roll(ed|ing)? ?back|go back", said, re.IGNORECASE) and b"backup" in said, said


def sign_raise(cluster: MixedCluster, new: Release) -> None:
    done = cluster.attempt(new, f"{SIGN} --out raise.cert version=2")
    assert done.returncode == 0, done.stderr
    assert_warns(done.stderr)


def assert_raise_is_refused(cluster: MixedCluster, new: Release, because_of: list[Node]) -> None:
    """The refusal names these nodes. It may also name one that was slow to answer, but not each time."""

    def names_no_other() -> bool:
        code, said = cluster.refusal(new, SUBMIT)
        named = [node for node in cluster.nodes if node.address in said]
        assert code == 3 and set(because_of) <= set(named), f"it ended with {code}: {said}"
        if set(named) != set(because_of):
            raise Failed(said)
        return True

    wait_for(f"a refusal that names only {because_of}", names_no_other)
    assert cluster.status(new)["version"] == 1


def submit_raise(cluster: MixedCluster, new: Release) -> None:
    """Until it is accepted: a member that is slow to answer holds the raise up, as a silent one does."""

    def is_accepted() -> bool:
        done = cluster.attempt(new, SUBMIT)
        assert done.returncode in (0, 3), done.stderr
        assert_warns(done.stderr)
        if done.returncode == 3:
            print(f"the raise was put off: {done.stderr.decode()}")
        return done.returncode == 0

    wait_for("the raise to be accepted", is_accepted)


def wait_for_version_2(nodes: list[Node]) -> None:
    wait_for("version 2", lambda: all(node.metrics().get("rota_cluster_version") == 2 for node in nodes))


def raise_version(cluster: MixedCluster, new: Release) -> None:
    sign_raise(cluster, new)
    submit_raise(cluster, new)
    wait_for_version_2([node for node in cluster.nodes if node.process and node.release == new])


def assert_rollback_is_refused(cluster: MixedCluster, node: Node, old: Release) -> None:
    """`node` is stopped. Release 1 has to say why it cannot run there, and set nothing aside."""
    before = sorted(node.directory.iterdir())
    code, said = cluster.refusal(old, node.line())
    assert code == 2 and "format 2" in said and "damaged" not in said, f"it ended with {code}: {said}"
    assert sorted(node.directory.iterdir()) == before
