import json
import os
import secrets
import subprocess

import pytest

from tests.containers.conftest import docker
from tests.harness import ROOT, need, until

pytestmark = [pytest.mark.containers, pytest.mark.timeout(900)]


@pytest.fixture
def swarm(compose_command):
    need(os.environ.get("CODEDCACHE_NO_SKIPS"), "this makes the engine a swarm, so only CI runs it")
    docker("swarm", "init", "--advertise-addr", "127.0.0.1", "--listen-addr", "127.0.0.1")
    yield
    docker("swarm", "leave", "--force")


def test_a_round_on_a_one_node_swarm(swarm):
    docker("build", "--tag", "codedcache", ROOT)
    for name in ("operator", "join"):
        command = ["docker", "secret", "create", f"codedcache-{name}", "-"]
        subprocess.run(command, input=secrets.token_hex(32), text=True, check=True)
    deploy = ["docker", "stack", "deploy", "--resolve-image", "never", "-c", "deploy/stack.yml"]
    subprocess.run([*deploy, "coded"], cwd=ROOT, env={**os.environ, "K": "3"}, check=True)

    server = until(lambda: docker("ps", "-q", "--filter", "name=coded_server"))
    until(lambda: "Serving on" in docker("logs", server))
    operate = "codedcache", "round", "--token-file", "/run/secrets/operator", "--json"
    report = json.loads(docker("exec", server, *operate))
    assert [user["ok"] for user in report["users"]] == [True] * 3
    assert docker("network", "inspect", "coded_default", "--format", "{{.Driver}}") == "overlay"
    volumes = docker("volume", "ls", "-q", "--filter", "name=coded_client-cache")
    assert volumes.split() == [f"coded_client-cache-{slot}" for slot in (1, 2, 3)]
