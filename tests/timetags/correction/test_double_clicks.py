import numpy as np
import pytest

from pairlock.timetags.block import EventBlock
from pairlock.timetags.correction.double_clicks import DoubleClickWatch


def warnings(*, per_s=1e5, pulse_ps=0, step_ps=1, share=0.0, echo=None, count=10_000):
    rng = np.random.default_rng(1)
    times_ps = np.cumsum(rng.exponential(1e12 / per_s, count))
    if pulse_ps:
        times_ps = np.ceil(times_ps / pulse_ps) * pulse_ps + rng.normal(0, 100, count)
    detectors = rng.integers(1, 5, count)
    twice = np.flatnonzero((detectors == 3) & (rng.random(count) < share))
    later_ps = echo(rng, twice.size) if echo else rng.normal(16_400, 100, twice.size)
    times_ps, detectors = (
        np.append(times_ps, times_ps[twice] + later_ps),
        np.append(detectors, detectors[twice]),
    )
    order = np.argsort(times_ps)
    block = EventBlock.whole(times_ps[order] // step_ps * step_ps, detectors[order])
    watch = DoubleClickWatch("b")
    again = EventBlock.whole(block.times_ps + 10**15, block.detectors)
    return watch.add(block) + watch.finish() + watch.add(again) + watch.finish()


@pytest.mark.parametrize(
    "light",
    [
        {"share": 0.95},
        {"share": 0.1},
        {"share": 0.9, "per_s": 1e7},
        {"share": 0.5, "pulse_ps": 10_000},
        {"share": 1.0, "count": 300},
    ],
    ids=str,
)
def test_the_input_and_the_delay_are_named_once(light):
    [warning] = warnings(**light)
    assert warning.startswith("B's input 3 clicks twice, 16.4 ns apart")
    assert int(warning.split("for ")[1].split("%")[0]) == pytest.approx(100 * light["share"], abs=8)


@pytest.mark.parametrize(
    "light",
    [
        {},
        {"per_s": 2e7},
        {"per_s": 5e6, "pulse_ps": 100_000},
        {"per_s": 2e6, "pulse_ps": 900_000},
        {"per_s": 1e5, "pulse_ps": 10**7},
        {"per_s": 2e7, "step_ps": 8000},
        {"share": 0.1, "echo": lambda rng, count: 30_000 + rng.exponential(100_000, count)},
    ],
)
def test_bright_light_pulses_coarse_steps_and_afterpulses_are_no_double_clicks(light):
    assert warnings(**light) == []
