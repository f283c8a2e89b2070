"""The faintest link that `find` locks within 10 s, against the size of the limits.

Each command runs as a process on a1 files: 30 s with 50k singles/s a side and a peak 1 ns wide. The pair
rate is bisected, with a new recording at each step, so one seed gives the rate that locks about half the
time to within a third or so. The counting limit is the rate at which the mean count in all the data is just
enough for a false-alarm probability of 1e-9 over the straight lines within the limits, at any cost.
"""

import argparse
import json
import math
import shlex
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammainc

from pairlock.common.units import format_duration, format_ratio
from pairlock.simulation import Experiment, simulate
from pairlock.timetags.writers import encode_a1

SINGLES_PER_S = 50e3
WINDOW_S, IN_WINDOW = 1.2e-9, 0.84  # 2.8 sigma of the simulator's peak.
LIMITS = [(1e-5, 1e-9), (5e-3, 2e-9), (5e-3, 2e-7), (5e-3, 2e-5), (0.5, 250e-6)]
"""(seconds, frequency difference), each way."""
HIGHEST_PER_S = 640


def counting_limit_per_s(max_offset_s: float, max_frequency: float, seconds: float) -> float:
    lines = 2 * max_offset_s / WINDOW_S * (1 + 2 * max_frequency * seconds / WINDOW_S)
    mean = SINGLES_PER_S**2 * WINDOW_S * seconds
    count = brentq(lambda count: gammainc(count, mean) * lines - 1e-9, mean, 10 * mean + 100)
    return (count - mean) / IN_WINDOW / seconds


def locks(command: list[str], limits: tuple[float, float], pairs_per_s: float, seed: int, options) -> bool:
    max_offset_s, max_frequency = limits
    rng = np.random.default_rng([seed, round(1000 * pairs_per_s)])
    experiment = Experiment.simple(
        options.seconds,
        pairs_per_s=pairs_per_s,
        singles_per_s=SINGLES_PER_S,
        offset_ps=int(rng.uniform(-0.8, 0.8) * max_offset_s * 1e12),
        frequency=rng.uniform(-0.8, 0.8) * max_frequency,
        wander=min(1e-10, max_frequency / 1000),
    )
    made = simulate(experiment, seed=int(rng.integers(2**31)))
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, "a.a1"), Path(folder, "b.a1")]
        files[0].write_bytes(encode_a1(made.times_a_ps, made.detectors_a))
        files[1].write_bytes(encode_a1(made.times_b_ps, made.detectors_b))
        flags = [f"--max-offset={max_offset_s * 1e6:g}us", f"--max-frequency={max_frequency * 1e9:g}ppb"]
        flags += ["--json", f"--timeout={options.timeout:g}"]
        done = subprocess.run([*command, "find", *files, *flags], capture_output=True, text=True, check=False)
    if done.returncode not in (0, 3):
        sys.exit(f"{shlex.join(command)} failed: {done.stderr}")
    found = json.loads(done.stdout)
    if found["locked"] and abs(found["offset_ps"] - made.truth.offset_ps(found["t_ref_ps"])) > 2000:
        sys.exit(f"{shlex.join(command)} locked wrongly at {pairs_per_s:.3g} pairs/s, seed {seed}")
    return found["locked"]


def faintest_per_s(command: list[str], limits: tuple[float, float], seed: int, options) -> float:
    """The lowest rate tried that locked; infinite if none did."""
    low, high, locked = 0.8 * counting_limit_per_s(*limits, options.seconds), HIGHEST_PER_S, math.inf
    for _ in range(options.steps):
        middle = math.sqrt(low * high)
        if locks(command, limits, middle, seed, options):
            high = locked = middle
        else:
            low = middle
    return locked


def name(limits: tuple[float, float]) -> str:
    return f"±{format_duration(limits[0] * 1e12)}, ±{format_ratio(limits[1])}"


def draw(limits: list[tuple[float, float]], curves: dict[str, list[float]], path: Path, options) -> None:
    import matplotlib.pyplot as plt

    sizes = [4 * offset_s * frequency for offset_s, frequency in limits]
    figure, axes = plt.subplots(figsize=(8, 4.6), layout="constrained")
    for label, rates in curves.items():
        style = {"color": "0.4", "linestyle": "--"} if label == "Counting limit" else {"marker": "o"}
        axes.loglog(sizes, rates, label=label, **style)
    axes.set_xticks(sizes, [name(each).replace(", ", "\n") for each in limits])
    axes.tick_params(axis="x", which="minor", bottom=False)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="Limits on offset and frequency, placed by their product", ylabel="Pairs/s")
    axes.set_title(
        f"The faintest link locked in {options.timeout:g} s, in {SINGLES_PER_S / 1e3:g}k singles/s a side"
    )
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--other", metavar="COMMAND", help="another pairlock, to run beside this one")
    parser.add_argument("--other-name", default="0.1.0", metavar="NAME")
    parser.add_argument("--seeds", type=int, default=1, metavar="N", help="bisections to take the median of")
    parser.add_argument("--plot", type=Path, metavar="FILE")
    parser.add_argument("--quick", action="store_true", help="two limits, 4 s of data and 2 s to answer")
    options = parser.parse_args()
    options.seconds, options.timeout, options.steps = (4, 2, 2) if options.quick else (30, 10, 5)
    limits = LIMITS[:2] if options.quick else LIMITS
    commands = {"pairlock": [sys.executable, "-m", "pairlock"]}
    if options.other:
        commands[options.other_name] = shlex.split(options.other)
    curves: dict[str, list[float]] = {label: [] for label in (*commands, "Counting limit")}
    print(f"| Limits | {' | '.join(curves)} |\n|---|{'--:|' * len(curves)}")
    for each in limits:
        for label, command in commands.items():
            rates = [faintest_per_s(command, each, seed, options) for seed in range(options.seeds)]
            curves[label].append(statistics.median(rates))
        curves["Counting limit"].append(counting_limit_per_s(*each, options.seconds))
        print(f"| {name(each)} | {' | '.join(f'{rates[-1]:.3g}' for rates in curves.values())} |", flush=True)
    if options.plot:
        draw(limits, curves, options.plot, options)


if __name__ == "__main__":
    main()
