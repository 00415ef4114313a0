"""Counts under etcd-client-py's lock, on the server at `HOST:PORT`. test_programs.py runs it."""

import asyncio
import sys

from etcd_client import Client, EtcdLockOption

client = Client([f"http://{sys.argv[1]}"])


async def add(times: int) -> None:
    for _ in range(times):
        async with client.with_lock(EtcdLockOption(lock_name=b"lock", ttl=600)) as etcd:
            count = int(bytes(await etcd.get(b"count")))
            # Without the lock, another task would now read the same count.
            await asyncio.sleep(0.05)
            await etcd.put(b"count", b"%d" % (count + 1))


async def main() -> None:
    async with client.connect() as etcd:
        await etcd.put(b"count", b"0")
        await asyncio.gather(*(add(5) for _ in range(4)))
        assert bytes(await etcd.get(b"count")) == b"20"
        assert not await etcd.get_prefix(b"lock/")


asyncio.run(main())
