import contextlib
import secrets
import shutil
import subprocess
import threading

import pytest

from support.clients import Client
from support.gateway import ETCDS, Gateway, start_etcd
from support.loopback import Cluster
from support.mixed import MixedCluster
from support.releases import release_1, this_tree
from support.shell import PATIENCE_SECONDS, ROOT, ROTA, run

pytest_plugins = ["support.kube.fixtures"]


@pytest.fixture(scope="session")
def image(tmp_path_factory):
    context, tag = tmp_path_factory.mktemp("image"), f"rota-test:{secrets.token_hex(4)}"
    shutil.copy(ROTA, context)
    flags = [
        "--target",
        "prebuilt",
        "--build-arg",
        "RUNTIME_IMAGE=rota-test-base",
        "--no-cache",
        "--tag",
        tag,
    ]
    run("docker", "build", *flags, "--file", ROOT / "Dockerfile", context)
    yield tag
    run("docker", "image", "rm", tag)


def running(cluster):
    with contextlib.closing(cluster):
        cluster.found()
        yield cluster


@pytest.fixture(scope="session")
def calm_cluster(tmp_path_factory):
    """For the tests that do it no harm."""
    yield from running(Cluster(tmp_path_factory.mktemp("calm"), 4, "epoch=1m"))


@pytest.fixture
def own_cluster(tmp_path):
    yield from running(Cluster(tmp_path, 4))


@pytest.fixture
def closing():
    with contextlib.ExitStack() as stack:
        yield lambda thing: stack.enter_context(contextlib.closing(thing))


@pytest.fixture
def gateway(calm_cluster, closing):
    """Of an empty keyspace."""
    return closing(Gateway(calm_cluster.folder, f"--keyspace {secrets.token_hex(8)} --progress-every 1s"))


@pytest.fixture
def etcd(tmp_path, closing):
    return closing(start_etcd(tmp_path, 1)[0])


@pytest.fixture(params=ETCDS)
def each_etcd(request, tmp_path, closing):
    return closing(start_etcd(tmp_path, 1, ETCDS[request.param])[0])


@pytest.fixture
def background():
    """Starts a program, and gives its lines as they come."""
    with contextlib.ExitStack() as stack:

        def start(*words):
            process = subprocess.Popen(words, stdout=subprocess.PIPE, text=True)
            stack.callback(process.wait)
            stack.callback(process.kill)
            watchdog = threading.Timer(PATIENCE_SECONDS, process.kill)
            stack.callback(watchdog.cancel)
            watchdog.start()
            return process, (line.rstrip("\n") for line in process.stdout)

        yield start


@pytest.fixture(scope="session")
def old():
    return release_1()


@pytest.fixture(scope="session")
def new():
    return this_tree()


@pytest.fixture
def found(old, new, closing, tmp_path):
    """Founds a cluster with one release. Gives it, a client of release 1, and a client of this tree."""

    def found(release, founders, settings="", program="ledger", keys_from=None):
        cluster = closing(MixedCluster(tmp_path / f"cluster-{secrets.token_hex(2)}", program))
        cluster.sign_genesis(release, founders, settings)
        cluster.found(release, keys_from)
        return cluster, closing(Client(cluster, old)), closing(Client(cluster, new))

    return found
