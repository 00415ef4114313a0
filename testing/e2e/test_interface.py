"""All that release 1 offers to scripts is still there. Each test compares with release 1 itself."""

import json
import subprocess
from pathlib import Path

import jsonschema
import pytest
import yaml

from support.interface import CommandLine, Interface, breaks, metrics, schema, shape
from support.shell import CHART, ROOT, ROTA
from support.tour import Tour

# Release 1 takes these too, although its help does not show them.
HIDDEN_FLAGS = {
    "rota gateway": ["--cert-file", "--key-file", "--trusted-ca-file"],
    "rota node run": ["--supervised"],
}


def release1(*flags):
    """With no time limit, since the first call builds it."""
    return Path(subprocess.check_output([ROOT / "testing" / "e2e" / "release1", *flags], text=True).strip())


@pytest.fixture(scope="module")
def old_rota():
    return release1() / "rota"


@pytest.fixture(scope="module")
def old_source():
    return release1("--source")


@pytest.fixture(scope="module")
def old_tree(old_rota, tmp_path_factory):
    tree = CommandLine(old_rota, tmp_path_factory.mktemp("tree")).tree()
    return {command: flags + HIDDEN_FLAGS.get(command, []) for command, flags in tree.items()}


def test_every_command_and_flag_remains(old_rota, old_tree, tmp_path):
    old, new = (CommandLine(program, tmp_path).describe(old_tree) for program in (old_rota, ROTA))
    assert old.offers >= {
        "rota --version is also -V",
        "rota bench --workload can be ycsb-f",
        "rota bench --concurrency defaults to 64",
        "rota completions argument 1 can be zsh",
        "rota gateway --cert-file takes a value",
        "rota node run --supervised is a flag",
        "rota node run --scrub-every can be given as ROTA_SCRUB_EVERY",
        "rota status --profile can be given as ROTA_PROFILE",
        "rota table put argument 3 can be repeated",
    }
    assert breaks(old, new) == []


@pytest.mark.parametrize(
    ("before", "edit", "noticed"),
    [
        ('[ "$2" != put ] || exit 2', "", "no longer: rota kv put is a command"),
        ("unset ROTA_TTL", "", "no longer: rota kv put --ttl can be given as ROTA_TTL"),
        ("[[ $* != *--ttl* ]] || exit 2", "/--ttl/d", "no longer: rota kv put --ttl is a flag"),
        ("", "s/--if-absent /--if-absent <X>/", "no longer: rota kv put --if-absent takes no value"),
        ("", "s/-h, /    /", "no longer: rota kv put --help is also -h"),
        ("", "s/15s/20s/", "no longer: rota kv put --timeout defaults to 15s"),
        ("", "/^  <VALUE>/d", "no longer: rota kv put argument 2 exists"),
        ("", "s/text, json/text/", "no longer: rota gateway --log-format can be json"),
        ("", "s/OPTIONS]/& --owner <KEY>/", "newly: rota kv put needs --owner"),
        # These are no breaks: a flag and a command that are hidden but work, and a new flag.
        ("", "s/--ttl/--expiry/", None),
        ("", "/^  put /d", None),
        ("", "s/^Options:/&\\n      --new <X>  A new flag/", None),
    ],
)
def test_a_changed_command_line_is_noticed(before, edit, noticed, old_rota, old_tree, tmp_path):
    changed = tmp_path / "changed"
    changed.write_text(f"#!/bin/bash\nset -o pipefail\n{before}\n'{old_rota}' \"$@\" 2>&1 | sed '{edit}'\n")
    changed.chmod(0o755)
    tree = {command: old_tree[command] for command in ["rota kv", "rota kv put", "rota gateway"]}
    found = breaks(*(CommandLine(program, tmp_path).describe(tree) for program in (old_rota, changed)))
    assert noticed in found if noticed else found == []


def test_every_json_field_route_and_metric_remains(old_rota, old_tree, tmp_path_factory):
    old, new = (Tour(program, tmp_path_factory.mktemp("tour")).take() for program in (old_rota, ROTA))
    toured = {f"{command}: $ exists" for command, flags in old_tree.items() if "--json" in flags}
    assert old.offers >= toured | {
        "rota status: $.members[].active is bool",
        "rota restore: $.losses.doubtful exists",
        "gateway GET /v1/objects/{name} 404: $.may_have_happened is bool",
        "gateway GET /v1/status 200: $.concerns[].remedy is str",
        "node GET /status.json 200: $.cluster.epoch is int",
        "OpenAPI paths./v1/objects/{name}.parameters[owner].in has query",
        "rota_members has a series with state=active",
    }
    assert breaks(old, new) == []


def chart_values(chart):
    described = json.loads((chart / "values.schema.json").read_text())
    defaults = yaml.safe_load((chart / "values.yaml").read_text())
    return Interface({*schema("schema", described, described), *shape("values", defaults)})


def test_every_value_of_the_chart_remains(old_source):
    old_chart = old_source / "charts" / "rota"
    assert breaks(chart_values(old_chart), chart_values(CHART)) == []
    # `helm upgrade --reuse-values` brings release 1's defaults along, and they have to be accepted.
    jsonschema.validate(
        yaml.safe_load((old_chart / "values.yaml").read_text()),
        json.loads((CHART / "values.schema.json").read_text()),
    )


def json_facts(text):
    return shape("$", json.loads(text))


def schema_facts(text):
    return schema("$", root := json.loads(text), root)


SAMPLES = {
    json_facts: '{"epoch": 1, "members": [{"key": "a"}], "lease": null}',
    metrics: '# TYPE rota_members gauge\nrota_members{state="active"} 4',
    schema_facts: '{"/a": {"get": {"$ref": "#/b"}}, "b": {"type": "string", "enum": ["x", "y"]}}',
}


@pytest.mark.parametrize(
    ("facts", "old", "new", "noticed"),
    [
        (json_facts, '"key"', '"id"', "$.members[].key exists"),
        (json_facts, "1", '"1"', "$.epoch is int"),
        (json_facts, "1", "null", "$.epoch is int"),
        (json_facts, ', "lease": null', "", "$.lease exists"),
        (json_facts, '"a"', '"b", "release": "2"', None),
        (metrics, "rota_members", "rota_nodes", "rota_members is a gauge"),
        (metrics, "state", "kind", "rota_members has the label state"),
        (metrics, "active", "up", "rota_members has a series with state=active"),
        (metrics, "} 4", ',zone="a"} 5', None),
        (schema_facts, "get", "put", "$./a.get exists"),
        (schema_facts, "string", "integer", "$./a.get.type has string"),
        (schema_facts, '"string"', '["integer", "null"]', "$./a.get.type has string"),
        (schema_facts, '"string"', '["integer", "string"]', None),
        (schema_facts, ', "y"', "", "$./a.get.enum[] has y"),
        (schema_facts, '"y"', '"z", "y"', None),
    ],
)
def test_a_removal_is_noticed_and_an_addition_is_not(facts, old, new, noticed):
    sample = SAMPLES[facts]
    found = breaks(Interface(set(facts(sample))), Interface(set(facts(sample.replace(old, new)))))
    assert f"no longer: {noticed}" in found if noticed else found == []


def test_the_fixtures_of_release_1_are_untouched(old_source):
    old, new = (
        {path.relative_to(root): path.read_bytes() for path in root.glob("fixtures/1/**/*") if path.is_file()}
        for root in (old_source, ROOT / "testing")
    )
    assert old
    assert [path for path in old.keys() | new.keys() if old.get(path) != new.get(path)] == []
