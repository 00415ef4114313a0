"""Prints a line whenever the set changes of the pods that the cluster counts on and that are not running.

It asks each pod of the release `rota` for its status page, and believes the latest Config that any shows.
"""

import http.client
import json
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

addresses: dict[str, str] = {}


def follow_pods() -> None:
    selector = "app.kubernetes.io/component=node"
    lines = r'jsonpath={.metadata.name} {.status.podIP}{"\n"}'
    words = ["kubectl", "get", "pods", "--watch", "--selector", selector, "--output", lines]
    for line in subprocess.Popen(words, stdout=subprocess.PIPE, text=True).stdout or []:
        pod, _, address = line.strip().partition(" ")
        addresses[pod] = address


def page(address: str) -> dict[str, Any]:
    """Empty if nothing listens. The kernel accepts the connection, so a slow node is waited for."""
    connection = http.client.HTTPConnection(address, 8080, timeout=0.5)
    try:
        connection.connect()
        connection.sock.settimeout(30)
        connection.request("GET", "/status.json")
        found: dict[str, Any] = json.load(connection.getresponse())
        return found
    except (OSError, http.client.HTTPException):
        return {}
    finally:
        connection.close()


def missing(pool: ThreadPoolExecutor) -> set[str] | None:
    pages = [each for each in pool.map(page, filter(None, list(addresses.values()))) if each]
    configs = [each["cluster"] for each in pages if each["cluster"]]
    if not configs:
        return None
    listed = {node["address"] for node in max(configs, key=lambda config: config["epoch"])["nodes"]}
    running = {each["address"] for each in pages if each["state_name"] != "enrolling"}
    return {address.partition(".")[0] for address in listed - running}


def main() -> None:
    threading.Thread(target=follow_pods, daemon=True).start()
    before: set[str] = set()
    printed = None
    with ThreadPoolExecutor(8) as pool:
        while True:
            # One round of questions is no snapshot, so a pod counts only if it is missing in two.
            if (now := missing(pool)) is not None:
                if (both := sorted(now & before)) != printed:
                    print(json.dumps(printed := both), flush=True)
                before = now
            time.sleep(0.25)


main()
