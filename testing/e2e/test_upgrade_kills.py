"""`kill -9` in the middle of the raise. `UPGRADE_KILL_ROUNDS=10` runs ten times as many seeds."""

import os
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import data, versions
from support.load import Load
from support.shell import PATIENCE_SECONDS, wait_for

SEEDS = range(2 * int(os.environ.get("UPGRADE_KILL_ROUNDS", "1")))
# Only the raise ends an epoch, so the logs show how far it has come.
SETTINGS = "min_epoch=1s probe_interval=1s inactive_after=1000"

# In order: what the first node to reach a point logs there, and the most seconds from then to the kill.
POINTS = {
    "submitted": ("", 0.15),
    "ordered": ("epoch={epoch} stage=Surveying", 0.02),
    "resharing": ("epoch={epoch} stage=Attempt(0, Dealing)", 0.1),
    "signing": ("epoch={epoch} stage=Concluded", 0.05),
    "first in force": ("INFO epoch {next} ", 0.02),
    "groups follow": ("INFO epoch {next} ", 0.5),
}


class Raise:
    """A cluster of release 1, filled and upgraded, with the certificate at hand."""

    def __init__(self, found, old, new, seed):
        self.old, self.new, self.random = old, new, random.Random(seed)
        self.cluster, *self.clients = found(old, 4, SETTINGS, program="rota")
        self.kinds = data.plain_kinds()
        data.fill(self.kinds, self.clients[0])
        for node in self.cluster.nodes:
            node.stop()
            node.start(new)
        self.cluster.wait_until_ready()
        wait_for("the founding to settle", lambda: self.cluster.status(new)["settled"])
        self.epoch = self.cluster.status(new)["epoch"]
        versions.sign_raise(self.cluster, new)

    def kill_at(self, point, victims):
        line, most_seconds = POINTS[point]
        line = line.format(epoch=self.epoch, next=self.epoch + 1)
        # A stage lasts some tens of milliseconds, which `wait_for` would sleep through.
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not any(line in log or self.has_passed(log) for log in [n.log() for n in self.cluster.nodes]):
            assert time.monotonic() < deadline, f"no node has logged {line!r}"
            time.sleep(0.005)
        time.sleep(delay := self.random.uniform(0, most_seconds))
        for node in victims:
            assert node.process.poll() is None, node.log()[-2000:]
            node.process.kill()
        for node in victims:
            node.kill()
        print(f"killed {victims} {delay:.3f} s after {point!r}")

    def has_passed(self, log):
        """A node need not log a stage that it passes within one step."""
        return f"INFO epoch {self.epoch + 1} " in log

    def assert_nothing_is_lost(self):
        data.check(self.kinds, *self.clients)
        self.cluster.assert_no_trouble()
        # However a node came to version 2, its directory has been marked.
        for node in self.cluster.nodes:
            node.kill()
            versions.assert_rollback_is_refused(self.cluster, node, self.old)


@pytest.mark.parametrize("seed", SEEDS)
def test_killing_all_nodes_again_and_again_during_the_raise_loses_nothing(seed, found, old, new):
    story = Raise(found, old, new, seed)
    cluster = story.cluster
    with Load(story.kinds, *story.clients) as load, ThreadPoolExecutor(1) as pool:
        load.go_on()
        # It is not submitted again once it has been accepted, so an acceptance that was lost would show.
        submission = pool.submit(versions.submit_raise, cluster, new)
        for point in list(POINTS)[seed % 2 :: 2]:
            story.kill_at(point, cluster.nodes)
            for node in cluster.nodes:
                node.start(new)
        submission.result()
        versions.wait_for_version_2(cluster.nodes)
        cluster.wait_until_ready()
        load.go_round()
    story.assert_nothing_is_lost()


@pytest.mark.parametrize("seed", SEEDS)
def test_killing_one_node_during_the_raise_loses_nothing(seed, found, old, new):
    story = Raise(found, old, new, seed)
    cluster, point = story.cluster, story.random.choice(list(POINTS))
    victim = cluster.nodes[seed % len(cluster.nodes)]
    with Load(story.kinds, *story.clients) as load, ThreadPoolExecutor(1) as pool:
        load.go_on()
        submission = pool.submit(versions.submit_raise, cluster, new)
        story.kill_at(point, [victim])
        # Once the raise has been ordered, the others complete it without the victim.
        if point != "submitted":
            versions.wait_for_version_2([node for node in cluster.nodes if node is not victim])
            load.go_on()
        victim.start(new)
        submission.result()
        versions.wait_for_version_2(cluster.nodes)
        cluster.wait_until_ready()
        # From here on every quorum needs the victim.
        story.random.choice([node for node in cluster.nodes if node is not victim]).kill()
        load.go_round()
    story.assert_nothing_is_lost()
