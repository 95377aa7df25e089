import pytest

from tests.containers.conftest import docker

pytestmark = [pytest.mark.containers, pytest.mark.timeout(900)]


def test_up_runs_example_1_in_unprivileged_containers(compose):
    up = compose.start("up", "--build")
    up.wait_for("Uncoded delivery took 4.00 times the bytes", seconds=600)
    assert up.output.count(" verified\n") + up.output.count(" verified \n") == 6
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
