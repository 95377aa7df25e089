import os

from tests.harness import ROOT

# The longest time-outs are a member's 60 seconds of silence and a spare connection's 75.
IDLE_SECONDS = 90
SPEED = 15


def test_members_stay_connected_and_a_round_works_after_every_time_out_has_passed(site):
    clock = {"PYTHONPATH": str(ROOT / "tests" / "fast_clock"), "CLOCK_SPEED": str(SPEED)}
    fast = {**os.environ, **clock}
    site.serve("-K", 2, "-i", 1, sizes=[1000] * 2, env=fast)
    clients = site.start("client", "--server", site.url, "--count", 2, "--out", site.out, env=fast)
    clients.wait_for("placed", times=2)
    assert site.operator.placement(wait=60 * SPEED).ready

    # No round begins, so the answer comes when that long has passed on the server's clock.
    idle = site.http.get(f"/v1/rounds/1?wait={IDLE_SECONDS}", timeout=IDLE_SECONDS / 2)
    assert idle.status_code == 404
    assert idle.elapsed.total_seconds() * SPEED >= IDLE_SECONDS

    site.assert_delivered(site.operator.run_round(deadline=10 * SPEED, patience=30 * SPEED))
    assert "disconnected" not in site.server.output
