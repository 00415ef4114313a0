name: CI

on:
  push:
    branches: [main]
  pull_request:
  # New advisories appear without a commit.
  schedule:
    - cron: "17 4 * * 1"

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  ci:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    # .ci/run wants Debian and root. Its tests make network namespaces, loop devices and containers.
    container:
      image: rust:1.95-bookworm
      options: --privileged --init
      volumes:
        - /dev:/dev
        # Docker's overlay file system cannot be stacked on the container's own.
        - docker:/var/lib/docker
    env:
      CHECK_ADVISORIES: "1"
    steps:
      - uses: actions/checkout@v5
        with:
          # The guards for released versions build release 1 from the history.
          fetch-depth: 0
          persist-credentials: false
      - uses: mamba-org/setup-micromamba@v2
        with:
          micromamba-binary-path: /usr/local/bin/micromamba
          init-shell: none
      # The tests mount their own files into containers and connect to them, so the daemon has to run beside them.
      - name: Start Docker
        run: |
          git config --global --add safe.directory "$GITHUB_WORKSPACE"
          apt-get update
          apt-get install -y docker.io
          dockerd --host unix:///run/docker-ci.sock >/var/log/dockerd.log 2>&1 &
          export DOCKER_HOST=unix:///run/docker-ci.sock
          echo "DOCKER_HOST=$DOCKER_HOST" >>"$GITHUB_ENV"
          timeout 60 sh -c 'until docker info >/dev/null 2>&1; do sleep 1; done' || { cat /var/log/dockerd.log; exit 1; }
      - run: .ci/run
