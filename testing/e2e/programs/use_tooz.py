"""Uses tooz's locks and groups on the server at `HOST:PORT`. test_programs.py runs it."""

import sys

from tooz import coordination

a, b = (coordination.get_coordinator(f"etcd3+http://{sys.argv[1]}", name) for name in [b"a", b"b"])
a.start(start_heart=True)
b.start(start_heart=True)

first, second = a.get_lock(b"job"), b.get_lock(b"job")
assert first.acquire(blocking=False) and not second.acquire(blocking=False)
assert first.heartbeat() and first.release()
assert second.acquire(blocking=False) and second.release()

a.create_group(b"workers").get()
a.join_group(b"workers", {"cores": 2}).get()
b.join_group(b"workers").get()
assert b"workers" in b.get_groups().get()
assert b.get_members(b"workers").get() == {b"a", b"b"}
assert b.get_member_capabilities(b"workers", b"a").get() == {"cores": 2}
a.leave_group(b"workers").get()
assert b.get_members(b"workers").get() == {b"b"}

a.stop()
b.stop()
