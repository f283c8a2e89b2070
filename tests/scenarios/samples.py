from pairlock.scenarios import Scenario
from pairlock.simulation import Experiment

S, MS = 10**12, 10**9

QUICK_TOML = """\
version = 1
description = "Quick"
duration = "2s"

[light]
pairs_per_s = 2000

[alice]
singles_per_s = 5000

[bob]
singles_per_s = 5000
clock = { offset = "20ms", frequency = "30ppm" }

[sync]
max_offset = "50ms"

[expect]
min_pair_share = 0.98
"""


def quick(seconds=2, **parts):
    light = Experiment.simple(
        seconds, pairs_per_s=2000, singles_per_s=5000, offset_ps=20 * MS, frequency=3e-5
    )
    return Scenario(experiment=light, **parts)
