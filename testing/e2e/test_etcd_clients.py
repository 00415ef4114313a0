"""Programs that were written for etcd, as they are."""

import asyncio
import json
import signal
from itertools import islice

import aetcd
import pytest

from support.gateway import Gateway
from support.shell import ROTA, Failed, run, wait_for


def test_etcdctl_reads_writes_watches_and_compacts(gateway, background):
    ctl = gateway.etcdctl
    _, watched = background(*gateway.etcdctl_words("watch --prefix app/ --rev 1 --prev-kv"))
    assert ctl("put app/a one") == ctl("put app/b two") == "OK\n"
    assert ctl("get --prefix app/ --order DESCEND").split() == ["app/b", "two", "app/a", "one"]
    txn = 'value("app/a") = "one"\n\nput app/a three\n\nget app/a\n\n'
    assert ctl("txn", stdin=txn).split() == ["SUCCESS", "OK"]
    assert ctl("txn", stdin=txn).split() == ["FAILURE", "app/a", "three"]
    assert ctl("del app/b") == "1\n"
    events = "PUT app/a one PUT app/b two PUT app/a one app/a three DELETE app/b two app/b".split()
    assert list(islice(watched, len(events))) == events

    assert ctl("get app/a --rev 2 --print-value-only") == "one\n"
    assert ctl("compaction 4") == "compacted revision 4\n"
    for line in ["get app/a --rev 2", "watch app/a --rev 2"]:
        with pytest.raises(Failed, match="required revision has been compacted"):
            ctl(line)


def test_etcdctl_sees_a_healthy_member_and_is_told_what_is_not_served(gateway):
    [health] = json.loads(gateway.etcdctl("endpoint health --cluster -w json"))
    assert health["health"] and health["endpoint"] == f"http://{gateway.address}"
    [status] = json.loads(gateway.etcdctl("endpoint status -w json"))
    [member] = json.loads(gateway.etcdctl("member list -w json"))["members"]
    assert status["Status"]["leader"] == status["Status"]["header"]["member_id"] == member["ID"]
    for line in ["user list", "member remove 1", "move-leader 1"]:
        with pytest.raises(Failed, match="Unimplemented desc = Rota's gateway does not serve /etcdserverpb"):
            gateway.etcdctl(line)


def test_etcdctl_keeps_a_lease_alive_until_it_stops(gateway, background):
    ctl = gateway.etcdctl
    lease = ctl("lease grant 600").split()[1]
    ctl(f"put key value --lease {lease}")
    assert "granted with TTL(600s)" in (described := ctl(f"lease timetolive {lease} --keys"))
    assert "attached keys([key])" in described and lease in ctl("lease list")
    assert "revoked" in ctl(f"lease revoke {lease}") and ctl("get key") == ""
    assert "already expired" in ctl(f"lease timetolive {lease}")

    lease = ctl("lease grant 5").split()[1]
    keeper, renewals = background(*gateway.etcdctl_words(f"lease keep-alive {lease}"))
    ctl(f"put key value --lease {lease}")
    assert list(islice(renewals, 5)) == [f"lease {lease} keepalived with TTL(5)"] * 5
    assert ctl("get key") == "key\nvalue\n"
    keeper.kill()
    wait_for("the key to expire", lambda: ctl("get key") == "")


def test_a_lock_and_an_election_pass_on_when_their_holder_dies_or_resigns(gateway, background):
    def contenders(prefix):
        return sorted(
            (entry["create_revision"], entry["key"].decode())
            for entry in gateway.call(
                "Range", key=f"{prefix}/".encode(), range_end=f"{prefix}0".encode()
            ).get("kvs", [])
        )

    for line, name, end in [
        ("lock --ttl 5 door", "door", signal.SIGKILL),
        ("elect chair me", "chair", signal.SIGINT),
    ]:
        first, said = background(*gateway.etcdctl_words(line))
        held = next(said)
        _, said = background(*gateway.etcdctl_words(line))
        wait_for("a second contender", lambda name=name: len(contenders(name)) == 2)
        [(_, holder), (_, waiter)] = contenders(name)
        first.send_signal(end)
        assert (held, next(said)) == (holder, waiter)
        assert [key for _, key in contenders(name)] == [waiter]
    _, observed = background(*gateway.etcdctl_words("elect --listen chair"))
    assert list(islice(observed, 2)) == [waiter, "me"]


def test_make_mirror_copies_from_etcd_and_back(etcd, gateway, background):
    def contents(server, prefix):
        found = server.call("Range", key=prefix, range_end=prefix + b"\xff").get("kvs", [])
        return {entry["key"].removeprefix(prefix): entry["value"] for entry in found}

    def fill(server, part):
        puts = [{"request_put": {"key": b"in/%d.%d" % (part, n), "value": b"%d" % n}} for n in range(120)]
        server.call("Txn", success=puts)

    fill(etcd, 0)
    background(*etcd.etcdctl_words(f"make-mirror {gateway.address} --prefix in/"))
    wait_for("the copy", lambda: contents(gateway, b"in/") == contents(etcd, b"in/"))
    # More than it reads at once.
    for part in range(1, 9):
        fill(gateway, part)
    background(*gateway.etcdctl_words(f"make-mirror {etcd.address} --prefix in/ --dest-prefix back/"))
    etcd.etcdctl("put in/late comer")
    etcd.etcdctl("del in/0.0")
    wait_for("the changes", lambda: contents(gateway, b"in/").keys() & {b"late", b"0.0"} == {b"late"})
    wanted = contents(gateway, b"in/")
    wait_for("the copy back", lambda: contents(etcd, b"back/") == wanted)
    assert len(wanted) == 1080


def test_aetcd_works(gateway):
    async def use(client):
        await client.put(b"app/a", b"1")
        watch = await client.watch_prefix(b"app/", prev_kv=True)
        assert (await client.put(b"app/a", b"2", prev_kv=True)).prev_kv.value == b"1"
        assert await client.replace(b"app/a", b"2", b"3") and not await client.replace(b"app/a", b"2", b"4")
        lease = await client.lease(600)
        await client.put(b"app/b", b"leased", lease=lease)
        assert [entry.value for entry in await client.get_prefix(b"app/", sort_order="descend")] == [
            b"leased",
            b"3",
        ]
        assert (await lease.refresh()).TTL == 600 and await lease.keys() == [b"app/b"]
        await lease.revoke()
        assert await client.get(b"app/b") is None and (await client.delete_prefix(b"app/")).deleted == 1

        seen = []
        async for event in watch:
            seen.append((event.kind, event.kv.key, event.prev_kv and event.prev_kv.value))
            if len(seen) == 5:
                await watch.cancel()
        assert [kind for kind, _, _ in seen] == ["PUT"] * 3 + ["DELETE"] * 2
        assert [seen[1][1:], seen[3][1:]] == [(b"app/a", b"2"), (b"app/b", b"leased")]

        async with client.lock(b"lock") as lock:
            assert await lock.is_acquired() and not await client.lock(b"lock").acquire(timeout=0)
            waiter = asyncio.create_task(client.lock(b"lock").acquire(timeout=None))
        assert await waiter
        assert (await client.status()).leader.name == "rota"
        await client.compact(4)
        with pytest.raises(aetcd.RevisionCompactedError):
            await anext(aiter(await client.watch(b"app/a", start_revision=2)))

    async def connect():
        host, port = gateway.address.split(":")
        async with aetcd.Client(host, int(port), options={"grpc.enable_http_proxy": 0}) as client:
            await asyncio.wait_for(use(client), 120)

    asyncio.run(connect())


def test_a_quiet_watch_is_told_the_revision_and_a_slow_one_misses_nothing(gateway):
    quiet = gateway.stream("Watch")
    quiet.ask(create_request={"key": b"quiet", "progress_notify": True})
    # Nothing reads this call until the gateway has had to leave it behind.
    slow = gateway.method("Watch")(iter([{"create_request": {"key": b"busy"}}]), timeout=240)
    assert next(slow).created
    for n in range(250):
        revision = gateway.call("Put", key=b"busy", value=bytes([n]) * 100_000)["header"]["revision"]
    while (progress := quiet.next())["header"]["revision"] < revision:
        assert progress.keys() == {"header"}
    events = islice((event for response in slow for event in response.events), 250)
    assert [event.kv.value[0] for event in events] == list(range(250))


def test_the_lines_that_rota_dev_prints_work(background, tmp_path):
    _, said = background(ROTA, "dev", "--nodes", "4", "--dir", tmp_path)
    etcdctl = next(line for line in said if "etcdctl" in line)
    curl = next(said).replace("FILE", "cluster.toml")
    run(ROTA, "kv", "put", "greeting", "hello", "--profile", tmp_path / "client.toml")
    assert run(*etcdctl.split()) == "greeting\nhello\n"
    assert "id" in json.loads(run("env", "no_proxy=*", *curl.split(), cwd=tmp_path))


def test_gateways_share_a_keyspace_and_each_has_its_profiles_rights(calm_cluster, closing):
    calm_cluster.rota(
        "authority client --dir auth --cluster cluster.toml --name r --role reader --out r.toml"
    )
    writer, reader = (
        closing(Gateway(calm_cluster.folder, f"--keyspace shared --profile {name}.toml"))
        for name in ["admin", "r"]
    )
    watch = reader.stream("Watch")
    watch.ask(create_request={"key": b"key"})
    writer.etcdctl("put key value")
    assert next(watch.events())["kv"]["value"] == b"value"
    assert calm_cluster.rota("kv get key --keyspace shared") == "value"
    assert reader.etcdctl("txn", stdin='version("key") = "1"\n\nget key\n\n\n').split() == [
        "SUCCESS",
        "key",
        "value",
    ]
    assert reader.call("Put", key=b"key") == {
        "code": "PERMISSION_DENIED",
        "error": "etcdserver: permission denied",
    }
    assert "lacks the role" in run("curl", "-s", "--noproxy", "*", "-d", "x", f"{reader.url}/v1/blobs")
