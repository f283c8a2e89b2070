"""The tracker's error against truth, beside that of an ideal smoother which knows the pairs and the noise."""

import argparse

import attrs
import numpy as np

from pairlock import Settings
from pairlock.simulation import Blockage, Fading, Pulses, SatellitePass
from tests.support.tracked_links import MS, NARROW, S, follow, link, smoother_limit_ps

RMS_PER_FWHM = 1 / 2.3548 / 2**0.5  # of each site
PASS = {"satellite": SatellitePass(closest_at_ps=20 * S)}

# Name, seconds, pairs/s, singles/s, peak FWHM in ps, Allan deviation at 1 s, more for `link`.
LINKS = [
    ("Ordinary crystals", 60, 5000, 100e3, 1000, 1e-9, {}),
    ("Restless crystals", 20, 15_000, 77e3, 1000, 1e-8, {}),
    ("Good crystals, sharp detectors", 60, 1500, 150e3, 150, 1e-10, {}),
    ("Rubidium", 300, 1280, 30e3, 1000, 1e-12, {}),
    ("Very few pairs", 600, 5, 2000, 1000, 1e-10, {}),
    ("Very many pairs", 2, 500e3, 2e6, 1000, 1e-9, {}),
    ("Narrow peak", 10, 2000, 50e3, 20, 1e-9, {}),
    ("Wide peak, mostly accidentals", 30, 2000, 100e3, 200_000, 1e-8, {}),
    ("Satellite pass", 40, 800, 30e3, 1000, 1e-9, PASS),
    ("Fading by up to 10 dB", 30, 4000, 60e3, 1000, 1e-9, {"fading": Fading(depth_db=10, time_ps=10 * MS)}),
    ("80 MHz pump", 20, 5000, 200e3, 400, 1e-9, {"light": {"pulses": Pulses(period_ps=12_500)}}),
    ("Blocked for 5 s", 20, 5000, 50e3, 1000, 1e-9, {"blocked": (Blockage(at_ps=7 * S, duration_ps=5 * S),)}),
]


def measure(seconds, pairs, singles, fwhm_ps, wander, more, settings: Settings, seed: int):
    jitter_ps = round(fwhm_ps * RMS_PER_FWHM)
    recording = link(
        seconds,
        pairs=pairs,
        singles=singles,
        jitter_ps=jitter_ps,
        clock={"wander": wander},
        seed=seed,
        **more,
    )
    outcome = follow(recording, settings, pieces=200)
    seen_per_s = pairs if "blocked" in more else recording.index_a.size / seconds
    limit_ps = smoother_limit_ps(seen_per_s, jitter_ps, wander)
    return limit_ps, outcome.rms_ps, outcome.error_over_sigma, outcome.recall


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    print("| Link | Pairs/s | Limit, ps | Error, 1 s lag | 20 s lag | Over limit | Over sigma | Delivered |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for name, seconds, pairs, *rest in LINKS[:2] if quick else LINKS:
        figures = []
        for lag_ps in (S, 20 * S):
            settings = attrs.evolve(
                NARROW, lag_ps=lag_ps, max_offset_ps=2 * MS if rest[-1] is PASS else NARROW.max_offset_ps
            )
            seeds = [1] if quick else [1, 2, 3]
            runs = [measure(seconds / (4 if quick else 1), pairs, *rest, settings, seed) for seed in seeds]
            figures.append(np.sqrt(np.mean(np.square(runs), axis=0)))
        (_, short_ps, _, _), (limit_ps, rms_ps, honesty, recall) = figures
        print(
            f"| {name} | {pairs:g} | {limit_ps:.1f} | {short_ps:.1f} | {rms_ps:.1f} "
            f"| {rms_ps / limit_ps:.2f} | {honesty:.2f} | {recall:.2%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
