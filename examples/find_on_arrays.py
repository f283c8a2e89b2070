"""Find how two clocks relate from two arrays of click times, as one would in a notebook."""

import pairlock
from pairlock.simulation import Experiment, simulate

# Stands in for np.load of your own two recordings, in picoseconds.
light = simulate(Experiment.simple(1.0, offset_ps=123_456_789_000, frequency=42e-6), seed=1)

found = pairlock.find(light.times_a_ps, light.times_b_ps)
if not found.locked:
    raise SystemExit(found.reason)
print(f"offset {found.offset_ps} ps at {found.t_ref_ps} ps, frequency {found.frequency * 1e6:.3f} ppm")

b_on_a_ps = pairlock.ClockModel.from_lock(found).b_to_a(light.times_b_ps)
misses_ps = b_on_a_ps[light.index_b] - light.times_a_ps[light.index_a]
print(f"the true pairs now lie {misses_ps.std():.0f} ps RMS apart")
