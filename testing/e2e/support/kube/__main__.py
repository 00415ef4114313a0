"""usage: testing/e2e/kube up | down | with COMMAND... | COMMAND...

up       starts a cluster in target/kube, which the tests then use instead of starting their own
down     removes it
with     runs a command, whose tests all share a cluster that ends with it
COMMAND  runs kubectl, helm or any other program in the network of the cluster in target/kube"""

import os
import shutil
import subprocess
import sys

from ..shell import ROTA
from . import images
from .cluster import SHARED, Cluster
from .containment import has_cgroup_v1


def main(words: list[str]) -> int | str:
    cluster = Cluster(SHARED)
    match words:
        case [] | ["--help"] | ["with"]:
            return __doc__
        case ["with", *command] if not has_cgroup_v1():
            # The tests say why they are skipped.
            return subprocess.call(command)
        case ["with", *command]:
            with Cluster.temporary() as cluster:
                return subprocess.call(command, env=os.environ | {"KUBE_STATE": str(cluster.state)})
        case ["up"] if not has_cgroup_v1():
            return "the cluster can be contained only with cgroup v1"
        case ["up"]:
            if not cluster.is_up():
                if (SHARED / "supervisor").exists():
                    shutil.rmtree(SHARED)
                SHARED.mkdir(parents=True)
                cluster.start()
            cluster.load(images.of_this_build, ROTA)
        case ["down"]:
            if cluster.is_up():
                cluster.stop()
        case _ if not cluster.is_up():
            return "no cluster is up; run: testing/e2e/kube up"
        case _:
            os.execvp("nsenter", [*cluster.inside(), *words])
    return 0


sys.exit(main(sys.argv[1:]))
