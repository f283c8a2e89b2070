"""From two sites' clicks to their pairs and an error rate in one call, as one would in a notebook."""

import pairlock
from pairlock.simulation import Experiment, simulate

# Stands in for your own two recordings: times in picoseconds, and detectors 1 to 4 for H, V, D and A.
light = simulate(Experiment.simple(2.0, offset_ps=123_456_789_000, frequency=42e-6), seed=1)

run = pairlock.track(light.times_a_ps, light.times_b_ps, light.detectors_a, light.detectors_b)
if not run.locked:
    raise SystemExit(run.reason)
print(f"the clocks differ by {run.clock['frequency'].mean() * 1e6:.2f} ppm")
print(f"{run.pairs.size} pairs")

basis_a, bit_a = divmod(run.pairs["detector_a"] - 1, 2)
basis_b, bit_b = divmod(run.pairs["detector_b"] - 1, 2)
print(f"{(bit_a != bit_b)[basis_a == basis_b].mean():.1%} of the sifted bits differ")
