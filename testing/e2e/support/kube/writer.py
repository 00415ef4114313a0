"""A steady writer, as a program of its own so that it can run in the node's network.

    python -m support.kube.writer etcd|http HOST:PORT PREFIX

It writes one key after another over one connection, and repeats no call. For each it prints the time at
which the call ended, and `ok` or the error.
"""

import http.client
import sys
import time
from collections.abc import Callable

import grpc
from aetcd.rpc import rpc_pb2, rpc_pb2_grpc

PAUSE_SECONDS = 0.05
TIMEOUT_SECONDS = 20
MAX_WRITES = 100_000


def etcd(address: str) -> Callable[[str], None]:
    stub = rpc_pb2_grpc.KVStub(grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]))

    def put(key: str) -> None:
        # As in etcd's own client, a call waits while its connection is being made.
        stub.Put(rpc_pb2.PutRequest(key=key.encode()), timeout=TIMEOUT_SECONDS, wait_for_ready=True)

    return put


def objects(address: str) -> Callable[[str], None]:
    connection = http.client.HTTPConnection(address, timeout=TIMEOUT_SECONDS)

    def put(key: str) -> None:
        try:
            connection.request("PUT", f"/v1/objects/{key}", b"value")
            response = connection.getresponse()
            body = response.read()
        except (OSError, http.client.HTTPException):
            connection.close()
            raise
        if response.status >= 300:
            raise OSError(response.status, body)

    return put


def main(protocol: str, address: str, prefix: str) -> None:
    put = {"etcd": etcd, "http": objects}[protocol](address)
    for number in range(MAX_WRITES):
        try:
            put(f"{prefix}/{number}")
            outcome = "ok"
        except (OSError, http.client.HTTPException, grpc.RpcError) as error:
            outcome = " ".join(repr(error).split())
        print(time.time(), outcome, flush=True)
        time.sleep(PAUSE_SECONDS)


if __name__ == "__main__":
    main(*sys.argv[1:])
