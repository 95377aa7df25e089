"""Real rounds, sweeps, advice and replays from Python. The `codedcache` command runs the same."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from codedcache_emulator.lab.local import Cluster, run
    from codedcache_emulator.lab.results import Report
    from codedcache_emulator.sweeps.sweeping import sweep
    from codedcache_emulator.workloads.advice import advise
    from codedcache_emulator.workloads.replaying.replay import replay

__all__ = ["Cluster", "Report", "advise", "replay", "run", "sweep"]

# Loaded on first use, since every command and client process imports this package.
_MODULE_OF = {
    "Cluster": "lab.local",
    "Report": "lab.results",
    "advise": "workloads.advice",
    "replay": "workloads.replaying.replay",
    "run": "lab.local",
    "sweep": "sweeps.sweeping",
}

if not TYPE_CHECKING:

    def __getattr__(name):
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)

    def __dir__():
        return sorted({*globals(), *__all__})
