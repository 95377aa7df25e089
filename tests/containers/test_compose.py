import re
import subprocess

import pytest

from tests.containers.conftest import docker
from tests.harness import Process, write_files

pytestmark = [pytest.mark.containers, pytest.mark.timeout(900)]


def test_up_runs_example_1_in_unprivileged_containers(compose):
    up = compose.start("up", "--build")
    up.wait_for("Uncoded delivery took 4.00 times the bytes", seconds=600)
    assert up.output.count(" verified\n") + up.output.count(" verified \n") == 6
    assert "The dashboard is at http://127.0.0.1:" in up.output
    clients = compose.containers("client")
    assert len(clients) == 6
    (server,) = compose.containers("server")
    for container in (server, clients[0]):
        assert docker("exec", container, "id", "-u") == "1000"
    for user in range(1, 7):
        original = docker("exec", server, "sha256sum", f"/state/samples/sample-{user}.bin")
        decoded = docker("exec", clients[0], "sha256sum", f"/decoded/user-{user}/sample-{user}.bin")
        assert original.split()[0] == decoded.split()[0]
    for path in ("/operator/token", "/join/token"):
        assert docker("exec", server, "cat", path) not in up.output
    up.kill()


def test_the_multi_access_example(compose):
    compose.command += ["-f", "deploy/multi-access.yml"]
    compose.settings["K"] = 4
    report = compose.round()
    assert (report["ok"], report["access"], report["rate"]) == (True, 2, "1")
    assert len(compose.containers("node")) == 4
    assert [sorted(user["cache_reads"]) for user in report["users"]] == [
        ["1", "2"],
        ["2", "3"],
        ["3", "4"],
        ["1", "4"],
    ]
    assert (
        docker("exec", compose.containers("client")[0], "find", "/caches", "-name", "*.pack") == ""
    )


def test_the_multicast_example(compose):
    """The containers' network is a bridge of their own, which the datagrams cannot leave."""
    compose.command += ["-f", "deploy/multicast.yml"]
    compose.settings["K"] = 3
    report = compose.round()
    assert (report["ok"], report["link"]["transport"]) == (True, "multicast")
    assert report["socket_bytes"] == report["link_bytes"]
    assert report["repair_bytes"] > 0


def user_of(container):
    logs = subprocess.run(["docker", "logs", container], capture_output=True, text=True).stderr
    return re.findall(r"user (\d+): joined", logs)[-1]


def test_own_files_at_another_k_survive_restarts_and_a_kill(compose, tmp_path):
    files, out = write_files(tmp_path / "library", [900_000, 899_999, 900_001]), tmp_path / "out"
    out.mkdir()
    out.chmod(0o777)
    compose.settings |= {"K": 3, "LIBRARY": tmp_path / "library", "OUT": out}

    def assert_delivered(report):
        for user in report["users"]:
            assert (out / f"user-{user['user']}" / user["name"]).read_bytes() == files[user["name"]]

    first = compose.round()
    assert_delivered(first)
    clients = compose.containers("client")
    numbers = [user_of(client) for client in clients]
    assert sorted(numbers) == ["1", "2", "3"]

    compose("restart", "client")
    assert compose.round()["placement_bytes"] == first["placement_bytes"]
    assert [user_of(client) for client in clients] == numbers
    compose("down")
    again = compose.round("--demands", "3,1,2")
    assert (again["round"], again["placement_bytes"]) == (3, first["placement_bytes"])
    assert_delivered(again)

    (server,), victim = compose.containers("server"), compose.containers("client")[0]
    log = Process(["docker", "logs", "--follow", server])
    running = compose.start("run", "--rm", "-T", "round", "--no-compare", "--link-rate", "500kbit")
    log.wait_for("round 4: broadcasting")
    docker("kill", victim)
    docker("start", victim)
    assert running.wait() == 0, running.output
    log.kill()

    docker("kill", victim)
    alone = compose("run", "--rm", "-T", "--no-deps", "round", "--wait=0", "--patience=1", status=1)
    assert f"User {user_of(victim)} made no progress" in alone
