"""What .dockerignore lets through to the Dockerfile's stage that compiles, which no test runs."""

import secrets
import shutil
from pathlib import Path

from support.shell import ROOT, run


def files_under(folder: Path) -> set[Path]:
    return {path.relative_to(folder) for path in folder.rglob("*") if path.is_file()}


def test_the_build_gets_every_crate_and_no_stray_key(tmp_path: Path) -> None:
    checkout, source = tmp_path / "checkout", tmp_path / "source"
    for name in run("git", "ls-files", cwd=ROOT).splitlines():
        if (ROOT / name).is_file() and not name.startswith("testing/fixtures/"):
            (checkout / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, checkout / name)
    for stray in (".rota/admin.toml", "admin.toml", "agent/admin.toml", "lib/core/.rota/admin.toml"):
        (checkout / stray).parent.mkdir(exist_ok=True)
        (checkout / stray).touch()
    (checkout / "Dockerfile").write_text('FROM scratch\nCOPY . /source\nCMD ["unused"]\n')

    name = f"rota-test-source-{secrets.token_hex(4)}"
    run("docker", "build", "--tag", name, checkout)
    try:
        run("docker", "create", "--name", name, name)
        run("docker", "cp", f"{name}:/source", source)
    finally:
        run("sh", "-c", f"docker rm {name}; docker image rm {name}")

    arrived = files_under(source)
    assert {path for path in files_under(checkout) if {"src", "proto"} & set(path.parts)} <= arrived
    assert not [path for path in arrived if path.name == "admin.toml"]
    # This fails if a manifest, or a target that one names, is missing.
    run("cargo", "metadata", "--no-deps", "--offline", "--format-version", "1", cwd=source)
