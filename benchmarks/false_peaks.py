"""Does a link with one peak ever show a second? Counts those at the lock, and those while tracking."""

import argparse
import sys
from collections import Counter

import attrs
import numpy as np

from pairlock import Locked, Pairs
from pairlock.simulation import Beacon, Fading, Pulses, Ringing
from tests.support.tracked_links import MS, NARROW, NS, US, follow, link

SECONDS = 1.2


def either(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def afterpulses(rng: np.random.Generator) -> dict:
    return {
        "afterpulse_probability": either(rng, 0.01, 0.3),
        "afterpulse_decay_ps": round(either(rng, 5 * NS, US)),
        "dead_time_ps": round(either(rng, 10 * NS, US)) * int(rng.random() < 0.8),
    }


def on_both(faults: dict) -> dict:
    return {"alice": faults, **faults}


def pumped(rng: np.random.Generator, faults: dict) -> dict:
    period_ps = round(either(rng, 5 * NS, 500 * NS))
    return {"light": {"pulses": Pulses(period_ps=period_ps)}, **on_both(faults)}


KINDS = {
    "steady light": lambda rng: {},
    "dead time": lambda rng: on_both({"dead_time_ps": round(either(rng, 10 * NS, 5 * US))}),
    "afterpulses": lambda rng: on_both(afterpulses(rng)),
    "afterpulses, fading": lambda rng: {"fading": Fading(depth_db=10, time_ps=5 * MS), **afterpulses(rng)},
    "pulsed pump": lambda rng: pumped(rng, {"dark_per_s": 0}),
    "pulsed pump, afterpulses": lambda rng: pumped(rng, afterpulses(rng)),
    "beacon": lambda rng: {
        "light": {
            "beacon": Beacon(
                period_ps=round(either(rng, 20 * US, 5 * MS)), probability=either(rng, 0.03, 0.3)
            )
        }
    },
    "double clicks": lambda rng: {
        "ringing": Ringing(delay_ps=round(either(rng, 8 * NS, 200 * NS)), probability=either(rng, 0.02, 1))
    },
    "ticks in step": lambda rng: {
        "resolution_ps": float(rng.choice([78.125, 156.25, 1000, 2000])),
        "clock": {"frequency": 0, "wander": 0},
    },
}


def trial(seed: int) -> tuple[str, bool, bool]:
    """The kind of link, whether it locked, and whether it showed more than one peak."""
    rng, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    pairs = either(rng, 1000, 10_000)
    recording = link(
        SECONDS,
        pairs=pairs,
        singles=pairs + either(rng, 5000, 80_000),
        jitter_ps=round(either(rng, 30, 500)),
        seed=seed,
        **KINDS[kind](rng),
    )
    outcome = follow(recording, attrs.evolve(NARROW, max_offset_ps=100 * US), pieces=4)
    listed = any(len(locked.peaks) > 1 for locked in outcome.all(Locked))
    return kind, bool(outcome.all(Locked)), listed or any(each.peak_ps.any() for each in outcome.all(Pairs))


def seed_range(text: str) -> range:
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=seed_range, default="1-1000", metavar="FIRST-LAST")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    tried, locked, false = Counter[str](), Counter[str](), {kind: [] for kind in KINDS}
    for seed in options.seeds[: 2 * len(KINDS)] if options.quick else options.seeds:
        kind, has_locked, has_more = trial(seed)
        tried[kind] += 1
        locked[kind] += has_locked
        false[kind] += [seed] * has_more
    print("| Link | Recordings | Locked | With a second peak |")
    print("|---|--:|--:|--:|")
    for kind, seeds in false.items():
        which = f" (seeds {seeds})" if seeds else ""
        print(f"| {kind} | {tried[kind]} | {locked[kind]} | {len(seeds)}{which} |")
    return int(any(false.values()))


if __name__ == "__main__":
    sys.exit(main())
