import secrets
import shutil

import pytest

from support.shell import ROOT, ROTA, run


@pytest.fixture(scope="session")
def image(tmp_path_factory):
    context, tag = tmp_path_factory.mktemp("image"), f"rota-test:{secrets.token_hex(4)}"
    shutil.copy(ROTA, context)
    flags = [
        "--target",
        "prebuilt",
        "--build-arg",
        "RUNTIME_IMAGE=rota-test-base",
        "--no-cache",
        "--tag",
        tag,
    ]
    run("docker", "build", *flags, "--file", ROOT / "Dockerfile", context)
    yield tag
    run("docker", "image", "rm", tag)
