"""One tab of headless Chromium, driven over its debugging pipe."""

import base64
import json
import subprocess
from pathlib import Path
from typing import Any

FLAGS = (
    "--headless --no-sandbox --disable-gpu --hide-scrollbars --no-first-run --disable-background-networking"
)
# The browser can reach nothing but loopback.
OFFLINE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


class Browser:
    def __init__(self, folder: Path) -> None:
        pipes = 'exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1'
        words = [
            *FLAGS.split(),
            OFFLINE,
            "--no-proxy-server",
            "--remote-debugging-pipe",
            f"--user-data-dir={folder}",
        ]
        self.process = subprocess.Popen(
            ["sh", "-c", pipes, "sh", *words], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        )
        self.calls, self.unread = 0, b""
        self.session: dict[str, str] = {}
        self.events: list[dict[str, Any]] = []
        tab = self.call("Target.createTarget", url="about:blank")["targetId"]
        self.session = {
            "sessionId": self.call("Target.attachToTarget", targetId=tab, flatten=True)["sessionId"]
        }
        self.call(
            "Emulation.setDeviceMetricsOverride", width=1180, height=860, deviceScaleFactor=1.5, mobile=False
        )
        for domain in ["Page", "Network", "Runtime"]:
            self.call(f"{domain}.enable")

    def close(self) -> None:
        self.process.terminate()
        self.process.wait()

    def call(self, method: str, **params: object) -> Any:
        assert self.process.stdin and self.process.stdout
        self.calls += 1
        request = {"id": self.calls, "method": method, "params": params} | self.session
        self.process.stdin.write(json.dumps(request).encode() + b"\0")
        while True:
            while b"\0" not in self.unread:
                more = self.process.stdout.read(1 << 20)
                assert more, "Chromium has exited"
                self.unread += more
            text, _, self.unread = self.unread.partition(b"\0")
            message = json.loads(text)
            if message.get("id") == self.calls:
                return message["result"]
            self.events.append(message)

    def seen(self, method: str) -> list[Any]:
        return [event["params"] for event in self.events if event.get("method") == method]

    def evaluate(self, script: str) -> Any:
        return self.call("Runtime.evaluate", expression=script, returnByValue=True)["result"].get("value")

    def text(self, selector: str) -> str:
        return str(self.evaluate(f"document.querySelector({json.dumps(selector)})?.textContent ?? ''"))

    def screenshot(self, path: Path) -> None:
        height = self.evaluate("document.body.offsetHeight")
        clip = {"x": 0, "y": 0, "width": 1180, "height": height, "scale": 1}
        path.write_bytes(
            base64.b64decode(
                self.call("Page.captureScreenshot", clip=clip, captureBeyondViewport=True)["data"]
            )
        )
