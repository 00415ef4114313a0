"""The HTTP front, through curl."""

import json
import random
import re
import socket
import subprocess
from types import SimpleNamespace

import openapi_spec_validator
import pytest
from openapi_schema_validator import OAS30Validator

from support.shell import ROOT, run

MIB = 1 << 20


@pytest.fixture
def curl(gateway, tmp_path):
    def curl(path, *flags, body=None):
        upload = [] if body is None else ["-T", "-"]
        words = ["curl", "-sS", "--noproxy", "*", "-o", "body", "-w", "%{http_code} %{header_json}", *upload]
        (tmp_path / "body").write_bytes(b"")
        done = subprocess.run(
            [*words, *flags, gateway.url + path],
            input=body or b"",
            cwd=tmp_path,
            capture_output=True,
            check=True,
        )
        status, _, headers = done.stdout.partition(b" ")
        headers = {name: value for name, [value] in json.loads(headers).items()}
        return SimpleNamespace(status=int(status), headers=headers, body=(tmp_path / "body").read_bytes())

    return curl


@pytest.mark.parametrize("size", [0, 5, MIB, 10 * MIB + 3])
def test_a_blob_comes_back_whole_and_in_ranges(size, curl, calm_cluster, tmp_path):
    data = random.Random(size).randbytes(size)
    stored = curl("/v1/blobs", body=data)
    blob, path = json.loads(stored.body)["id"], stored.headers["location"]
    (tmp_path / "file").write_bytes(data)
    assert (stored.status, path) == (201, f"/v1/blobs/{blob}")
    assert blob == calm_cluster.rota(f"blob put {tmp_path}/file").strip()

    whole = curl(path)
    assert (whole.status, whole.headers["etag"], whole.body == data) == (200, f'"{blob}"', True)
    assert curl(path, "--head").headers["content-length"] == str(size)
    for first, last in [
        (0, 0),
        (1, 3),
        (MIB - 1, MIB),
        (MIB, 2 * MIB - 1),
        (3 * MIB + 7, 2**64 - 1),
        (size, ""),
    ]:
        part, wanted = curl(path, "-r", f"{first}-{last}"), data[first : None if last == "" else last + 1]
        assert part.status == (206 if wanted else 416)
        covered = f"{first}-{first + len(wanted) - 1}" if wanted else "*"
        assert part.headers["content-range"] == f"bytes {covered}/{size}" and (
            part.body == wanted or not wanted
        )
    assert curl(path, "-r", "-2").body == data[-2:]
    for header in [
        "Range: bytes=0-1,-99999999",
        "Range: bytes=3-1",
        "Range: lines=1-2",
        "Range: bytes=-99999999",
    ]:
        assert curl(path, "-H", header).body == data
    assert curl(path, "-r", "1-", "-H", 'If-Range: "other"').body == data
    conditions = [f'If-None-Match: "other", W/"{blob}"', 'If-None-Match: "other"', 'If-Match: "other"']
    assert [curl(path, "-H", header).status for header in conditions] == [304, 200, 412]


def test_conditions_and_ranges_are_as_rfc_9110_says(curl):
    blob = curl("/v1/blobs", body=b"conditional").headers["location"]
    curl("/v1/objects/conditional", body=b"conditional")
    for path in [blob, "/v1/objects/conditional"]:
        whole = curl(path).headers
        for method in ["--get", "--head"]:
            known = curl(path, method, "-H", f"If-None-Match: {whole['etag']}")
            assert known.status == 304 and known.headers.keys().isdisjoint(
                {"content-length", "transfer-encoding"}
            )
            assert all(known.headers[name] == whole[name] for name in ["etag", "cache-control"])
        other = curl(path, "-H", 'If-Match: "other"', "-H", f"If-None-Match: {whole['etag']}")
        assert (other.status, other.headers["etag"]) == (412, whole["etag"])
        assert "If-Match" in json.loads(other.body)["error"] and "cache-control" not in other.headers
        for part in ["1-2", "99-"]:
            head = curl(path, "--head", "-r", part)
            assert (head.status, head.headers["content-length"]) == (200, "11")
            assert "content-range" not in head.headers


def test_an_encoded_upload_is_refused_and_told_what_is_accepted(curl):
    for path in ["/v1/blobs", "/v1/objects/encoded"]:
        for coding in ["gzip", "identity, br"]:
            refused = curl(path, "-H", f"Content-Encoding: {coding}", body=b"x")
            assert (refused.status, refused.headers["accept-encoding"]) == (415, "identity")
            assert "Content-Encoding" in json.loads(refused.body)["error"]
    assert curl("/v1/objects/encoded").status == 404
    assert curl("/v1/blobs", "-H", "Content-Encoding: Identity", body=b"x").status == 201
    assert "accept-encoding" not in curl("/v1/blobs", "-F", "field=value").headers


def test_objects_are_those_of_the_command(curl, calm_cluster):
    path, value = "/v1/objects/a/gr%C3%B6%C3%9Fe%3F", bytes(range(256)) * 4096
    assert curl(path).status == 404
    tag = curl(path, body=value).headers["etag"]
    assert curl(path).body == value and curl(path, "-H", f"If-None-Match: {tag}").status == 304
    assert curl(path, body=b"text").status == 204 and calm_cluster.rota("object get a/größe?") == "text"
    assert curl(path, "-H", f"If-None-Match: {tag}").body == b"text"
    ours, other = (
        json.loads(curl("/v1/status").body)["client_key"],
        json.loads(curl("/v1/status").body)["authority"],
    )
    assert [curl(f"{path}?owner={key}").status for key in [ours, other]] == [200, 404]
    assert curl(f"{path}?owner={other}&owner={ours}", body=b"shared").status == 204
    assert curl(f"{path}?owner={ours}&owner={other}").body == b"shared"
    assert curl(f"{path}?owner={other}", body=b"forged").status == 403
    assert curl(path, "-X", "DELETE").status == 204 and curl(path).status == 404


def test_bad_requests_are_told_why_and_change_nothing(curl, gateway):
    curl("/v1/objects/kept", body=b"as it was")
    for status, cause, response in [
        (400, "not a blob id", curl("/v1/blobs/nonsense")),
        (404, "no blob", curl("/v1/blobs/" + "0" * 64)),
        (404, "openapi.json", curl("/")),
        (405, "openapi.json", curl("/v1/blobs/" + "0" * 64, "-X", "DELETE")),
        (400, "UTF-8", curl("/v1/objects/%ff")),
        (400, "1024", curl("/v1/objects/" + "n" * 1025)),
        (400, "not a public key", curl("/v1/objects/kept?owner=me")),
        (400, "no parameter", curl("/v1/objects/kept?onwer=me", body=b"x")),
        (413, "1 MiB", curl("/v1/objects/kept", body=bytes(MIB + 1))),
        (413, "1 MiB", curl("/v1/objects/kept", "-X", "PUT", "-H", f"Content-Length: {1 << 40}")),
        (501, "condition", curl("/v1/objects/kept", "-H", 'If-Match: "x"', body=b"x")),
        (415, "curl -T", curl("/v1/objects/kept", "-X", "PUT", "-F", "field=value")),
        (400, "resumed", curl("/v1/objects/kept", "-H", "Content-Range: bytes 1-1/2", body=b"x")),
    ]:
        assert (response.status, cause in json.loads(response.body)["error"]) == (status, True), response.body

    host, port = gateway.url.removeprefix("http://").split(":")
    for path in ["objects/kept", "blobs"]:
        with socket.create_connection((host, int(port))) as cut_short:
            cut_short.sendall(
                f"PUT /v1/{path} HTTP/1.1\r\nHost: {host}\r\nContent-Length: 9\r\n\r\nhalf".encode()
            )
            cut_short.shutdown(socket.SHUT_WR)
            assert not cut_short.recv(4096).startswith(b"HTTP/1.1 2")
    assert curl("/v1/objects/kept").body == b"as it was"
    assert "are at --http" in run("curl", "-s", "--noproxy", "*", f"http://{gateway.address}/v1/blobs")


def test_the_description_is_valid_and_true(curl):
    api = json.loads(curl("/v1/openapi.json").body)
    openapi_spec_validator.validate(api)
    blob = json.loads(curl("/v1/blobs", body=b"described").body)["id"]
    for template, calls in api["paths"].items():
        path = template.format(id=blob, name="described")
        for method in sorted(calls.keys() - {"parameters"}, reverse=True):
            response = curl(path, "-X", method.upper())
            if contents := calls[method]["responses"][str(response.status)].get("content"):
                # Any further kind has to be asked for by a parameter.
                kind, content = next(iter(contents.items()))
                assert response.headers["content-type"] == kind
                if kind == "application/json":
                    schema = content["schema"] | {"components": api["components"]}
                    OAS30Validator(schema).validate(json.loads(response.body))


def test_the_manuals_curl_lines_work(gateway, tmp_path):
    [lines] = re.findall(r"```sh\n(url=.*?)```", (ROOT / "docs/gateway.md").read_text(), re.DOTALL)
    (tmp_path / "release.tar").write_text(content := "0123456789" * 100)
    script = re.sub(r"^url=\S+", f"url={gateway.url}", lines)
    output = run("env", "no_proxy=*", "sh", "-ec", script, cwd=tmp_path)
    assert (
        (tmp_path / "copy.tar").read_text() == content and "colour = blue" in output and '"epoch"' in output
    )
