"""Rounds that overlap, wait for each other, or are cancelled."""

import signal
from itertools import count

from codedcache.protocol.loss import Loss
from tests.harness import PATIENCE


def test_a_frozen_user_alone_in_a_round_does_not_hold_up_the_next(site):
    site.serve("-K", 2, "-i", 1, "--patience", 3600, sizes=[1000] * 2)
    site.fill()
    site.clients[2].signal(signal.SIGSTOP)
    site.operator.start_round([None, 2])
    site.assert_delivered(site.operator.run_round([1, None]))
    assert not site.operator.report(1).ended


def test_a_user_who_is_busy_with_one_round_is_not_given_up_by_the_next(site):
    site.serve("-K", 2, "-i", 1, "--patience", 4, sizes=[3_000_000, 1000])
    site.fill()
    # User 2 must get its one frame at once, so that the second round starts early.
    seed = next(seed for seed in count(1) if not Loss(0.6, 1, seed, 2).drops())
    site.operator.start_round([1, 2], link_rate="2Mbit", loss=0.6, seed=seed)
    assert site.operator.run_round([2, 2]).ok
    assert site.operator.report(1, PATIENCE).ok


def test_cancelling_frees_the_link_and_leaves_nothing_half_written(site):
    site.serve("-K", 1, "-i", 0, sizes=[1_000_000])
    site.fill()
    command = site.start("round", "--server", site.url, "--link-rate", "10kbit")
    site.server.wait_for("round 1: broadcasting")
    site.operator.start_round()
    waiting = site.operator.cancel_round(2)
    assert (waiting.state, waiting.link_bytes) == ("failed", 0)

    command.signal(signal.SIGINT)
    assert command.wait() == 130
    assert site.operator.report(1, PATIENCE).error == "The operator cancelled this round."
    site.assert_delivered(site.operator.run_round(link_rate="unpaced", loss="0%"))
    assert site.outputs(1) == []
    assert site.operator.cancel_round(3).ok
    assert site.http.post("/v1/rounds/4/cancel").status_code == 404
