"""The steward takes domains from zones, for a new cluster and for one that runs."""

import sys

import pytest

from support.shell import ROOT, run


@pytest.mark.parametrize("cluster", ["new", "running"])
def test_each_member_gets_its_pods_zone_whatever_it_asks_for(tmp_path, cluster):
    apart = ["unshare", "--map-root-user", "--mount", "--net", "--pid", "--kill-child"]
    run(*apart, sys.executable, "-m", "support.zones", tmp_path, cluster, cwd=ROOT / "testing" / "e2e")
