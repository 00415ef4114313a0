"""The fixtures and hooks of the tests on Kubernetes, as a plugin for pytest."""

from collections.abc import Generator, Iterator
from pathlib import Path

import pytest

from ..releases import release_1
from ..shell import ROOT, ROTA, run
from . import images, recipes
from .cluster import SHARED, Cluster
from .containment import has_cgroup_v1
from .namespace import OPEN, Namespace

# Each of three workers gets one of the first three, and then one of the next: the longest with the shortest.
DEALING_ORDER = ["scaling", "backups", "lifecycle", "short", "install", "offline"]


@pytest.fixture(scope="session")
def kube() -> Iterator[Cluster]:
    """The shared cluster if one is up, and otherwise one of this process's own."""
    if not has_cgroup_v1():
        pytest.skip("the tests' Kubernetes can be contained only with cgroup v1")
    if (cluster := Cluster(SHARED)).is_up():
        cluster.load(images.of_this_build, ROTA)
        yield cluster
        return
    with Cluster.temporary() as cluster:
        cluster.load(images.of_this_build, ROTA)
        yield cluster


@pytest.fixture
def ns(kube: Cluster) -> Iterator[Namespace]:
    with kube.namespace() as namespace:
        yield namespace


@pytest.fixture(scope="session")
def chart_1(kube: Cluster) -> Path:
    """Release 1's chart. Its image is there too, under that chart's default name."""
    kube.load(images.of_release_1, release_1().rota)
    return Path(run(ROOT / "testing/e2e/release1", "--source").strip()) / "charts/rota"


# Before `-m` selects by marker.
@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    for item in items:
        if "kube" in getattr(item, "fixturenames", []):
            item.add_marker("kubernetes")

    # xdist deals tests out in turn, ahead of time. One that is skipped must not take a turn.
    def rank(item: pytest.Item) -> int:
        if not item.get_closest_marker("kubernetes"):
            return 0
        if any(marker.args[0] for marker in item.iter_markers("skipif")):
            return len(DEALING_ORDER) + 2
        # Only those that follow the docs take long.
        name = item.path.stem.removeprefix("test_kube_") if item.get_closest_marker("follows") else "short"
        return 1 + (DEALING_ORDER.index(name) if name in DEALING_ORDER else len(DEALING_ORDER))

    items.sort(key=rank)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Generator[None, None, None]:
    yield
    for marker in item.iter_markers("follows"):
        for section in marker.args:
            if left := recipes.not_followed(section):
                pytest.fail(f"the test did not run this, of {section}:\n{''.join(left)}")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport() -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    if report.failed:
        report.sections += [(f"namespace {namespace.name}", namespace.report()) for namespace in OPEN]
    return report
