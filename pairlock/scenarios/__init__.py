"""Two whole nodes in one process, on scripted light and a scripted link."""

from pairlock.scenarios.expectations import Check, Expectations
from pairlock.scenarios.faults import (
    Cut,
    Faults,
    Flip,
    Forge,
    FullDisk,
    Kill,
    RandomFaults,
    Reflect,
    Reorder,
    Replay,
    SlowConsumer,
    SourceBursts,
    SourceEnd,
    SourceStall,
    Stall,
    Strays,
    Throttle,
)
from pairlock.scenarios.loading import bundled_scenarios, load_scenario
from pairlock.scenarios.measurements import Measurements
from pairlock.scenarios.runner import Outcome, run_scenario, sweep
from pairlock.scenarios.scenario import Network, Nodes, NodeScript, Scenario

__all__ = [
    "Check",
    "Cut",
    "Expectations",
    "Faults",
    "Flip",
    "Forge",
    "FullDisk",
    "Kill",
    "Measurements",
    "Network",
    "NodeScript",
    "Nodes",
    "Outcome",
    "RandomFaults",
    "Reflect",
    "Reorder",
    "Replay",
    "Scenario",
    "SlowConsumer",
    "SourceBursts",
    "SourceEnd",
    "SourceStall",
    "Stall",
    "Strays",
    "Throttle",
    "bundled_scenarios",
    "load_scenario",
    "run_scenario",
    "sweep",
]
