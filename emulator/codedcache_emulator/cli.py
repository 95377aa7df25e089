"""The command line's entry. It loads the rest itself, since loading can fail or be interrupted."""

import sys
from typing import NoReturn

from codedcache_emulator.lab import failures, surroundings


def main() -> NoReturn:
    try:
        surroundings.settle()
        failures.explain_the_uncaught()
        from codedcache_emulator.commands.app import run

        status = run()
        sys.stdout.flush()
    except KeyboardInterrupt:
        status = 130
    except BrokenPipeError:
        # The reader has had enough, as `head` does.
        status = 1
    except Exception as error:
        failures.fail(failures.explain(error), 1)
    sys.exit(status)
