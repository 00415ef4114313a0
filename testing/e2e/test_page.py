"""The status page in Chromium. It leaves a screenshot in target/e2e."""

import contextlib
import json

from support.browser import Browser
from support.loopback import Cluster
from support.shell import TOOLS, get, wait_for

HOSTILE = "<img src=x onerror='window.taken=1'><script>window.taken=1</script>\"&amp;"


def with_hostile_text(value, addresses):
    """No node has such an address, since its parser refuses one. The page must not depend on that."""
    text = json.dumps(value)
    for address in addresses:
        text = text.replace(address, json.dumps(HOSTILE)[1:-1])
    return json.loads(text) | {"state": HOSTILE, "version": HOSTILE}


def test_the_page_follows_a_node_s_death_and_shows_hostile_text_as_text(tmp_path):
    settings = "epoch=3s min_epoch=2s lease=5s probe_interval=500ms inactive_after=10"
    with (
        contextlib.closing(Cluster(tmp_path, 6, settings)) as cluster,
        contextlib.closing(Browser(tmp_path / "browser")) as browser,
    ):
        cluster.found()
        page, victim = f"http://{cluster.addresses[0]}/", cluster.addresses[3]
        browser.call("Page.navigate", url=page)
        wait_for("six members", lambda: "6 of 6 active" in browser.text("#ring"))
        wait_for("a quiet page", lambda: browser.text("#concerns") == "")

        cluster.processes[3].kill()
        wait_for("the silence", lambda: f"No answer from {victim}" in browser.text("#concerns"))
        # On a busy machine the page may not catch the handovers while they last.
        wait_for(
            "handovers",
            lambda: "copying to" in browser.text("#handovers") or "settled" in browser.text("#events"),
        )
        browser.screenshot(TOOLS / "status.png")
        busy = json.loads(get(f"{page}status.json")[1])
        assert "5 of 6 active" in browser.text("#ring")
        assert f"{victim} became inactive" in browser.text("#events")
        assert browser.evaluate("document.querySelectorAll('#ring .arc').length") == 5
        assert len(browser.seen("Page.frameNavigated")) == 1
        requests = [event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")]
        assert all(url.startswith((page, "data:")) for url in requests), requests

        hostile = json.dumps(with_hostile_text(busy, cluster.addresses))
        browser.evaluate(f"window.fetch = async () => new Response({json.dumps(hostile)})")
        for part in ["#source", "#state", "#members", "#ring", "#concerns", "#events", "#settings"]:
            wait_for(f"hostile text in {part}", lambda part=part: HOSTILE in browser.text(part))
        assert browser.evaluate("[window.taken, document.body.querySelectorAll('img, script').length]") == [
            None,
            0,
        ]
        assert browser.seen("Runtime.exceptionThrown") == browser.seen("Runtime.consoleAPICalled") == []


def test_the_page_colours_the_ring_by_domain_and_warns_of_one_that_carries_too_much(tmp_path, closing):
    cluster = closing(Cluster(tmp_path, 8, "epoch=1h", "acme acme acme beta beta corp corp delta"))
    browser = closing(Browser(tmp_path / "browser"))
    cluster.found()
    page = f"http://{cluster.addresses[0]}/"
    browser.call("Page.navigate", url=page)
    wait_for("the tolerance", lambda: "or 1 whole domain" in browser.text("#tolerance"))
    browser.screenshot(TOOLS / "status-domains.png")
    assert "The domain delta carries far more than its share" in browser.text("#concerns")
    assert 'rota_tolerates{kind="domains"} 1' in get(f"{page}metrics")[1]
    colour = "g => [g.firstChild.textContent.split(' ').pop(), g.style.getPropertyValue('--hue')]"
    pairs = {
        tuple(pair) for pair in browser.evaluate(f"[...document.querySelectorAll('#ring g')].map({colour})")
    }
    assert len(pairs) == len(dict(pairs)) == len(set(dict(pairs).values())) == 4

    hostile = json.dumps(with_hostile_text(json.loads(get(f"{page}status.json")[1]), ["delta"]))
    browser.evaluate(f"window.fetch = async () => new Response({json.dumps(hostile)})")
    for part in ["#domains", "#members", "#ring", "#concerns"]:
        wait_for(f"hostile text in {part}", lambda part=part: HOSTILE in browser.text(part))
    assert browser.evaluate("document.body.querySelectorAll('img, script').length") == 0
    assert browser.seen("Runtime.exceptionThrown") == []
