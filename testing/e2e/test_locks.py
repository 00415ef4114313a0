"""The Lock and Election services, with a real etcd as the control."""

import base64

import pytest

from support.gateway import ETCDS, start_etcd
from support.json_api import Call, comparable, post
from support.shell import wait_for


@pytest.fixture
def both(gateway, closing, tmp_path):
    """Tells a story on each, and gives what was seen, which has to be the same."""
    # 3.4 gives a lock to a waiter whose lease has ended.
    etcd = closing(start_etcd(tmp_path, 1, ETCDS["3.5"])[0])

    def tell(story):
        seen = []
        for server in [etcd, gateway]:
            for lease in [1, 2, 255, -3]:
                post(server.address, "lease/grant", ID=lease, TTL=600)
            seen.append(comparable(list(story(server.address))))
        assert seen[1] == seen[0]
        return seen[1]

    return tell


def wait_for_queue(at, length):
    everything = {"key": b"\0", "range_end": b"\0"}
    wait_for(f"{length} contenders", lambda: len(post(at, "kv/range", **everything).get("kvs", [])) == length)


def test_a_lock_goes_to_its_waiters_in_order_and_not_to_one_that_has_left(both):
    def story(at):
        yield (first := post(at, "lock/lock", name=b"door", lease=255))
        waiters = []
        for lease in [2, 1, -3]:
            waiters.append(Call(at, "lock/lock", {"name": b"door", "lease": lease}))
            wait_for_queue(at, 1 + len(waiters))
        waiters[0].close()
        wait_for_queue(at, 3)
        yield post(at, "lock/unlock", key=first["key"])
        yield waiters[1].result()[1]
        post(at, "lease/revoke", ID=1)
        yield waiters[2].result()[1]
        yield post(at, "lock/lock", name=b"door", lease=-3)["key"]

    first, _, second, third, again = both(story)
    keys = [base64.b64decode(key) for key in [first["key"], second["key"], third["key"], again]]
    assert keys == [b"door/ff", b"door/1", b"door/-3", b"door/-3"]


def test_a_waiter_whose_lease_has_ended_does_not_get_the_lock(both):
    def story(at):
        held = post(at, "lock/lock", name=b"door", lease=1)
        waiter = Call(at, "lock/lock", {"name": b"door", "lease": 2})
        wait_for_queue(at, 2)
        post(at, "lease/revoke", ID=2)
        post(at, "lock/unlock", key=held["key"])
        yield waiter.result()[1]["error"]
        yield post(at, "lock/lock", name=b"door", lease=9)["error"]
        yield "key" in post(at, "lock/lock", name=b"door")

    assert both(story) == ["mutex: session is expired", "etcdserver: requested lease not found", True]


def test_an_election_is_observed_through_a_proclamation_and_a_change_of_leader(both, closing):
    def story(at):
        yield post(at, "election/leader", name=b"mayor")["error"]
        yield (first := post(at, "election/campaign", name=b"mayor", lease=1, value=b"a"))
        observed = closing(Call(at, "election/observe", {"name": b"mayor"})).lines()
        yield next(observed)
        rival = Call(at, "election/campaign", {"name": b"mayor", "lease": 2, "value": b"b"})
        wait_for_queue(at, 2)
        yield post(at, "election/proclaim", leader=first["leader"], value=b"c")
        yield next(observed)
        yield post(at, "election/resign", leader=first["leader"])
        yield rival.result()[1]["leader"]
        yield next(observed)
        yield post(at, "election/leader", name=b"mayor")
        yield post(at, "election/proclaim", leader=first["leader"], value=b"d")["error"]
        yield post(at, "election/resign")["error"]

    seen = both(story)
    values = [line["result"]["kv"]["value"] for line in seen if isinstance(line, dict) and "result" in line]
    assert list(map(base64.b64decode, values)) == [b"a", b"c", b"b"]
    assert seen[-2] == "election: not leader"


def test_the_service_and_etcdctls_own_recipe_share_a_lock(gateway, background):
    held = post(gateway.address, "lock/lock", name=b"door")
    _, lines = background(*gateway.etcdctl_words("lock door"))
    wait_for_queue(gateway.address, 2)
    post(gateway.address, "lock/unlock", key=held["key"])
    assert next(lines).startswith("door/")


def test_a_call_that_is_given_up_does_not_take_the_place_of_its_retry(gateway):
    at = gateway.address
    for lease in [1, 2, 3]:
        post(at, "lease/grant", ID=lease, TTL=600)
    held = post(at, "lock/lock", name=b"door", lease=1)
    abandoned = Call(at, "lock/lock", {"name": b"door", "lease": 2})
    wait_for_queue(at, 2)
    retry = Call(at, "lock/lock", {"name": b"door", "lease": 2})
    wait_for("the retry", lambda: post(at, "kv/range", key=b"door/2")["kvs"][0]["version"] == "2")
    # This one leaves later, so once its key has gone, the first has had its chance.
    witness = Call(at, "lock/lock", {"name": b"door", "lease": 3})
    wait_for_queue(at, 3)
    abandoned.close()
    witness.close()
    wait_for("the withdrawals", lambda: "kvs" not in post(at, "kv/range", key=b"door/3"))
    post(at, "lock/unlock", key=held["key"])
    assert base64.b64decode(retry.result()[1]["key"]) == b"door/2"
