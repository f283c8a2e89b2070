"""A tagger's program for tests: it writes a1 to its output at the pace of the wall clock, and misbehaves.

Both sites' programs read one plan, and draw the same pairs from its seed. Run as `paced_tagger.py PLAN SIDE`.
It needs only numpy, so that it starts quickly and shares no code with what it tests.
"""

import json
import math
import os
import sys
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

PS_PER_S = 10**12
SLICES_PER_S = 10
SLICE_PS = PS_PER_S // SLICES_PER_S
JITTER_PS = 250
DARK_PER_S = 300


@dataclass
class Spell:
    kind: str
    """`late`, `absent`, `dark`, `unpaired` (as much light, but no pairs), or `reset` (at the start)."""
    side: str
    start_s: float = 0.0
    stop_s: float = math.inf
    late_s: float = 0.0


@dataclass
class Plan:
    folder: str
    seconds: float
    singles_per_s: float = 50_000
    pairs_per_s: float = 5000
    counters_s: dict = field(default_factory=lambda: {"a": 3000, "b": 58_000})
    frequency: float = 37e-6
    spells: list = field(default_factory=list)
    seed: int = 1

    def source(self, side):
        """The config's lines."""
        path = Path(self.folder, "plan.json")
        path.write_text(json.dumps(asdict(self)))
        return f"[source]\ncommand = {json.dumps([sys.executable, __file__, str(path), side])}\n"

    def start(self):
        """Until now the programs are silent, so that a slow start of the nodes costs none of the plan."""
        unfinished = Path(self.folder, "start.new")
        unfinished.write_text(repr(started_s := time.time()))
        unfinished.rename(unfinished.with_suffix(""))
        return started_s

    def spell(self, kind, sides, number):
        at_s = number / SLICES_PER_S
        now = (one for one in self.spells if one.start_s <= at_s < one.stop_s)
        return next((one for one in now if one.kind == kind and one.side in sides), None)

    def pairs_ps(self, number):
        """The true times of one slice's pairs."""
        if self.spell("dark", "ab", number) or self.spell("unpaired", "ab", number):
            return np.empty(0, np.int64)
        return self._arrivals_ps(number, 0, self.pairs_per_s)

    def clicks_ps(self, side, number):
        """On the side's counter, with the pairs' clicks first."""
        pairs_ps, stream = self.pairs_ps(number), 1 + (side == "b")
        rate_per_s = self.singles_per_s - self.pairs_per_s * bool(pairs_ps.size)
        others_ps = self._arrivals_ps(
            number, stream, DARK_PER_S if self.spell("dark", side, number) else rate_per_s
        )
        true_ps = np.concatenate([pairs_ps, others_ps])
        error_ps = np.random.default_rng([self.seed, number, 2 + stream]).normal(0, JITTER_PS, true_ps.size)
        resets_s = [one.start_s for one in self.spells if (one.kind, one.side) == ("reset", side)]
        zero_s = max([-self.counters_s[side], *(at_s for at_s in resets_s if at_s <= number / SLICES_PER_S)])
        counted_ps = true_ps - round(zero_s * PS_PER_S) + 10 * JITTER_PS
        error_ps += counted_ps * self.frequency * (side == "b")
        return counted_ps + error_ps.round().astype(np.int64)

    def recall(self, t_a_ps, t_b_ps):
        """The share of the pairs, of which both taggers sent a click, that are among those given."""
        sent = [set(map(int, Path(self.folder, f"sent-{side}").read_text().split())) for side in "ab"]
        order = np.argsort(t_a_ps)
        t_a_ps, t_b_ps = t_a_ps[order], t_b_ps[order]
        found = total = 0
        for number in sent[0] & sent[1]:
            count = self.pairs_ps(number).size
            true_a_ps, true_b_ps = (self.clicks_ps(side, number)[:count] for side in "ab")
            place = np.searchsorted(t_a_ps, true_a_ps - 4).clip(max=t_a_ps.size - 1)
            found += np.sum((abs(t_a_ps[place] - true_a_ps) <= 4) & (abs(t_b_ps[place] - true_b_ps) <= 4))
            total += count
        return found / total

    def _arrivals_ps(self, number, stream, per_s):
        chance = np.random.default_rng([self.seed, number, stream])
        return number * SLICE_PS + chance.integers(SLICE_PS, size=chance.poisson(per_s / SLICES_PER_S))


def a1_words(times_ps, number):
    times_ps = np.sort(times_ps)
    ticks = times_ps // 125 * 32 + (times_ps % 125 * 32 + 62) // 125
    detectors = np.random.default_rng([number, times_ps.size]).integers(4, size=times_ps.size)
    return (ticks << 10 | 1 << detectors).astype("<i8").tobytes()


def run(plan, side):
    start, sent_path = Path(plan.folder, "start"), Path(plan.folder, f"sent-{side}")
    if not start.exists() and plan.spell("absent", side, 0):
        sys.exit("no such device")
    parent = os.getppid()
    while not start.exists():
        if os.getppid() != parent:
            return
        time.sleep(0.02)
    started_s = float(start.read_text())
    is_first_try = not sent_path.exists() and not plan.spell("absent", side, 0)
    first = 0 if is_first_try else math.ceil((time.time() - started_s) * SLICES_PER_S)
    with sent_path.open("a", buffering=1) as sent:
        for number in range(first, round(plan.seconds * SLICES_PER_S)):
            if plan.spell("absent", side, number):
                sys.exit("no such device")
            late = plan.spell("late", side, number)
            due_s = started_s + (number + 1) / SLICES_PER_S + (late.late_s if late else 0)
            words = a1_words(plan.clicks_ps(side, number), number)
            time.sleep(max(due_s - time.time(), 0))
            sys.stdout.buffer.write(words)
            sys.stdout.buffer.flush()
            print(number, file=sent)


if __name__ == "__main__":
    fields = json.loads(Path(sys.argv[1]).read_text())
    run(Plan(**fields | {"spells": [Spell(**spell) for spell in fields["spells"]]}), sys.argv[2])
