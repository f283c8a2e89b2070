"""Lock probability against pair rate and frequency difference: the joint search, the paper's method, fpfind.

Every tool runs as a process on the same a1 files. fpfind is only a peer here, and is not installed with
pairlock: give its command with --fpfind. It gets what suits it: offsets under 2 ms, and the frequency
range of each case. pairlock gets no hint, and searches its whole default range.
"""

import argparse
import itertools
import json
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pairlock.simulation import Experiment, simulate
from pairlock.timetags.writers import encode_a1

SINGLES_PER_S = 100e3
SECONDS_BY_RATE = {10_000: 8, 3000: 8, 1000: 8, 300: 30}
FREQUENCIES_PPM = (1, 20, 200)
TOOLS = ("joint", "paper", "fpfind")
# Wide enough for fpfind, whose straight line cannot follow the clocks' wander.
RIGHT_WITHIN_PS, RIGHT_WITHIN_FREQUENCY = 50_000, 5e-8

# A child inherits its parent's peak memory, so a small process starts each tool.
LAUNCHER = """import resource, subprocess, sys
try: subprocess.run(sys.argv[2:], timeout=float(sys.argv[1]), stderr=subprocess.DEVNULL)
except subprocess.TimeoutExpired: pass
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)"""


@dataclass
class Trial:
    verdict: str
    wall_s: float
    megabytes: float
    data_s: float = 0.0


def launch(command: list, timeout_s: float) -> tuple[str, float, float]:
    started_s = time.monotonic()
    wrapped = [sys.executable, "-S", "-c", LAUNCHER, str(timeout_s), *map(str, command)]
    done = subprocess.run(wrapped, capture_output=True, text=True, check=True)
    return done.stdout, time.monotonic() - started_s, int(done.stderr) / 1024


def judge(truth, t_ps: int, offset_ps: float, frequency: float) -> str:
    is_right = abs(offset_ps - truth.offset_ps(t_ps)) < RIGHT_WITHIN_PS
    return (
        "right" if is_right and abs(frequency - truth.frequency(t_ps)) < RIGHT_WITHIN_FREQUENCY else "wrong"
    )


def try_pairlock(method: str, files: list[Path], recorded, timeout_s: float) -> Trial:
    command = [sys.executable, "-m", "pairlock", "find", *files, "--json", "--method", method]
    out, wall_s, megabytes = launch([*command, "--timeout", timeout_s], 2 * timeout_s)
    found = json.loads(out)
    if not found["locked"]:
        return Trial("none", wall_s, megabytes)
    verdict = judge(recorded.truth, found["t_ref_ps"], found["offset_ps"], found["frequency"])
    return Trial(verdict, wall_s, megabytes, found["data_ps"] / 1e12)


def fpfind_settings(pairs_per_s: float, ppm: float, seconds: float) -> list[tuple[list[str], float]]:
    """Flags worth trying for a case, with the seconds of data that each reads."""
    scan = ["--max-df", "0.00025"]
    # The paper's limit says how far apart the trial frequencies may be.
    step = 0.54 * pairs_per_s**2 / (36 * SINGLES_PER_S**2)
    if ppm * 1e-6 > step:
        scan += ["-P", "--precomp-step", f"{step:.3g}", "--precomp-stop", f"{1.075e-6 * ppm + step:.3g}"]
    sizes = [(20, 1024, 4), (18, 2048, 6)] if pairs_per_s >= 1000 else [(23, 512, 4)]
    settings = [
        ([f"-q{q}", f"-R{bin_ns}", f"-s{gap}", *scan], (gap + 1) * 2**q * bin_ns / 1e9)
        for q, bin_ns, gap in sizes
    ]
    return [(flags, data_s) for flags, data_s in settings if data_s < seconds]


def try_fpfind(command: str, files: list[Path], recorded, settings: list, timeout_s: float) -> Trial:
    """The first setting that gives the right answer, charged only its own time."""
    start_ps = int(max(recorded.times_a_ps[0], recorded.times_b_ps[0]))
    trials = []
    for flags, data_s in settings:
        out, wall_s, megabytes = launch([command, "-t", files[0], "-T", files[1], *flags], timeout_s)
        verdict = "none"
        if out.strip():
            frequency, offset_ns = map(float, out.split())
            verdict = judge(recorded.truth, start_ps, offset_ns * 1000, frequency)
        trials.append(Trial(verdict, wall_s, megabytes, data_s))
        if verdict == "right":
            return trials[-1]
        if wall_s >= timeout_s:
            break
    return trials[0]


def run_case(options, pairs_per_s: int, ppm: float, seed: int) -> dict[str, Trial]:
    rng = np.random.default_rng([pairs_per_s, ppm, seed])
    seconds = SECONDS_BY_RATE[pairs_per_s]
    experiment = Experiment.simple(
        seconds,
        pairs_per_s=pairs_per_s,
        singles_per_s=SINGLES_PER_S,
        offset_ps=int(rng.uniform(-1, 1) * options.offset_ms * 1e9),
        frequency=rng.choice([-1, 1]) * rng.uniform(0.9, 1) * ppm * 1e-6,
        wander=1e-9,
    )
    recorded = simulate(experiment, seed=int(rng.integers(2**31)))
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, "a"), Path(folder, "b")]
        files[0].write_bytes(encode_a1(recorded.times_a_ps, recorded.detectors_a))
        files[1].write_bytes(encode_a1(recorded.times_b_ps, recorded.detectors_b))
        trials = {method: try_pairlock(method, files, recorded, options.timeout) for method in TOOLS[:2]}
        if options.fpfind:
            settings = fpfind_settings(pairs_per_s, ppm, seconds)
            trials["fpfind"] = try_fpfind(options.fpfind, files, recorded, settings, options.timeout)
    return trials


def summary(trials: list[Trial]) -> str:
    right = [trial for trial in trials if trial.verdict == "right"]
    wrong = sum(trial.verdict == "wrong" for trial in trials)
    text = f"{len(right)}/{len(trials)}" + (f", **{wrong} wrong**" if wrong else "")
    if not right:
        return text
    data_s, wall_s = (
        statistics.median(getattr(trial, key) for trial in right) for key in ("data_s", "wall_s")
    )
    return f"{text}: {data_s:.2g} s data, {wall_s:.1f} s, {max(trial.megabytes for trial in right):.0f} MB"


def draw(results: dict, tools: list[str], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((8.4, 2.9), layout="constrained")
    rates = sorted({rate for rate, _ in results})
    titles = {
        "joint": "pairlock, joint search",
        "paper": "the paper's method alone",
        "fpfind": "fpfind, tuned",
    }
    for axes, tool in zip(figure.subplots(1, len(tools), sharey=True), tools, strict=True):
        verdicts = [
            [[case[tool].verdict for case in results[rate, ppm]] for ppm in FREQUENCIES_PPM] for rate in rates
        ]
        right, wrong = (np.mean(np.array(verdicts) == verdict, axis=2) for verdict in ("right", "wrong"))
        axes.imshow(right, cmap="Blues", vmin=0, vmax=1.2, origin="lower", aspect="auto")
        for (row, column), share in np.ndenumerate(right):
            label = f"{share:.0%}" + (f"\n{wrong[row, column]:.0%} wrong" if wrong[row, column] else "")
            axes.text(
                column,
                row,
                label,
                ha="center",
                va="center",
                size=9,
                color="white" if share > 0.6 else "black",
            )
        axes.set_xticks(range(len(FREQUENCIES_PPM)), map(str, FREQUENCIES_PPM))
        axes.set_yticks(range(len(rates)), map(str, rates))
        axes.set(title=titles[tool], xlabel="frequency difference (ppm)")
    figure.axes[0].set_ylabel("pairs/s in 100k singles/s")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fpfind", help="the fpfind command")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--timeout", type=float, default=60, help="seconds allowed to each tool")
    parser.add_argument("--offset-ms", type=float, default=2, help="the largest offset drawn")
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    rates, seeds = ([10_000], 1) if options.quick else (list(SECONDS_BY_RATE), options.seeds)
    tools = list(TOOLS if options.fpfind else TOOLS[:2])
    print(f"| Pairs/s | ppm | {' | '.join(tools)} |\n|{'---|' * (2 + len(tools))}")
    results = {}
    for rate, ppm in itertools.product(rates, FREQUENCIES_PPM):
        cases = results[rate, ppm] = [run_case(options, rate, ppm, seed) for seed in range(seeds)]
        print(
            f"| {rate} | {ppm} | {' | '.join(summary([case[tool] for case in cases]) for tool in tools)} |",
            flush=True,
        )
    if options.plot:
        draw(results, tools, options.plot)


if __name__ == "__main__":
    main()
