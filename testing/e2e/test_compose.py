"""The Compose file, in containers of the real image."""

import secrets

from support.shell import ROOT, free_port, get, run, wait_for


def test_the_compose_file_founds_a_cluster(image):
    port, project = free_port(), f"rotatest{secrets.token_hex(4)}"

    def compose(line):
        return run(
            "env",
            f"IMAGE={image}",
            f"PAGE_PORT={port}",
            "docker-compose",
            "-p",
            project,
            *line.split(),
            cwd=ROOT,
        )

    try:
        compose("up --detach --no-build")
        wait_for("the first node", lambda: get(f"http://127.0.0.1:{port}/readyz")[0] == 200)
        wait_for("the profile", lambda: compose("exec -T steward rota kv put key value --json"))
        assert compose("exec -T steward rota kv get key") == "value"
        assert compose("exec -T steward id -u").strip() == "65532"
    finally:
        compose("down --volumes")
