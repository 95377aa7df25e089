from benchmarks.soak import FAULTS, soak


def test_a_short_soak(site):
    result = soak(site, rounds=25, seed=2)
    assert (result["wrong_files"], result["hung_rounds"], result["undelivered"]) == (0, 0, 0)
    assert set(result["faults"]) == {*FAULTS, "kill the server"}
    assert result["rounds_with_link_repairs"] and result["damaged_frames_named"]
    assert result["files_verified"] >= 80
