import subprocess
import sys
from pathlib import Path

from tests import release


def test_the_released_options_give_the_released_plans():
    command = [sys.executable, Path(__file__).with_name("plans.py")]
    then, now = (
        subprocess.check_output(command, env=env, text=True).splitlines()
        for env in (release.environment(), None)
    )
    assert len(then) > 400
    assert now == then
