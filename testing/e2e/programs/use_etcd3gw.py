"""Uses etcd3gw on the server at `HOST:PORT`. test_programs.py runs it."""

import sys
import time

import etcd3gw

host, port = sys.argv[1].split(":")
client = etcd3gw.client(host, int(port), timeout=60)
assert client.status()["version"].startswith("3.5.")
assert [member["clientURLs"] for member in client.members()] == [[f"http://{host}:{port}"]]

assert client.create("/app/a", "1") and not client.create("/app/a", "2")
assert client.replace("/app/a", "1", "3") and not client.replace("/app/a", "1", "4")
client.put("/app/b", "5")
listed = client.get_prefix("/app/", sort_order="descend", sort_target="key")
assert [value for value, _ in listed] == [b"5", b"3"]

events, cancel = client.watch_prefix("/app/", start_revision=listed[0][1]["mod_revision"])
assert next(events)["kv"]["value"] == b"5"
assert client.delete("/app/a")
deleted = next(events)
assert (deleted["type"], deleted["kv"]["key"]) == ("DELETE", b"/app/a")
cancel()

lease = client.lease(600)
client.put("/leased", "6", lease=lease)
assert lease.refresh() == 600 and 0 < lease.ttl() <= 600 and lease.keys() == [b"/leased"]
assert lease.revoke() and client.get("/leased") == []
client.put("/brief", "7", lease=client.lease(3))
while client.get("/brief"):
    time.sleep(0.3)

first, second = client.lock("job", 600), client.lock("job", 600)
assert first.acquire() and not second.acquire()
assert first.release() and second.acquire()
