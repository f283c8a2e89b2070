"""A link of two whole nodes goes through each kind of trouble, and both say what is wrong, and where."""

import errno

import attrs
import numpy as np
import trio

from pairlock.cli.status_text import status_page
from pairlock.node.node import Source
from pairlock.runfolder.writer import RunWriter
from pairlock.timetags.block import EventBlock
from pairlock.timetags.model.reports import TaggerAbsent, TaggerBack
from tests.support.nodes import Wire, config, light, two_nodes
from tests.support.paced_tagger import SLICE_PS, SLICES_PER_S, Plan, Spell


class Laboratory:
    """Light whose troubles a test begins and ends as it goes."""

    def __init__(self):
        self.plan = Plan(
            "", 0, singles_per_s=3000, pairs_per_s=1000, counters_s={"a": 1, "b": 1}, frequency=1e-6
        )
        self.is_disk_full = False
        self._start_s = trio.current_time()

    def only(self, *troubles):
        """From the next slice on, these and no others."""
        now_s = trio.current_time() - self._start_s
        for spell in self.plan.spells:
            spell.stop_s = min(spell.stop_s, now_s)
        self.plan.spells += [Spell(kind, side, now_s) for kind, side in troubles]

    def source(self, side):
        return Source(self._items(side), live=True)

    def before_write(self):
        if self.is_disk_full:
            raise OSError(errno.ENOSPC, "No space left on device")

    async def _items(self, side):
        index, was_absent = 0, False
        for number in range(10**6):
            await trio.sleep_until(self._start_s + (number + 1) / SLICES_PER_S)
            is_absent = bool(self.plan.spell("absent", side, number))
            if is_absent != was_absent:
                yield TaggerAbsent("no such device") if (was_absent := is_absent) else TaggerBack()
            if not (is_absent or self.plan.spell("late", side, number)):
                start_ps = (number + SLICES_PER_S) * SLICE_PS
                start_ps += round(start_ps * self.plan.frequency) * (side == "b")
                times_ps = np.sort(self.plan.clicks_ps(side, number))
                times_ps = times_ps[(times_ps >= start_ps) & (times_ps < start_ps + SLICE_PS)]
                detectors = (np.arange(times_ps.size) % 2 + 1).astype(np.uint8)
                yield EventBlock(times_ps, detectors, index, start_ps + SLICE_PS)
                index += times_ps.size


async def test_each_kind_of_trouble_is_the_headline_on_both_sides(autojump_clock, tmp_path):
    lab, wire = Laboratory(), Wire()
    writer = RunWriter.resume(tmp_path, side="b", before_write=lab.before_write)
    ends = {"a": {"source": lab.source("a")}, "b": {"source": lab.source("b"), "writer": writer}}
    for side, end in ends.items():  # Deep searches of the dark spells would only cost time.
        end["config"] = attrs.evolve(config(side), sync=attrs.evolve(config(side).sync, method="paper"))

    async def expect(at_alice, at_bob=None, *, after_s=6):
        await trio.sleep(after_s)
        statuses = [end.node.status() for end in (alice, bob)]
        for status, start in zip(statuses, (at_alice, at_bob or at_alice), strict=True):
            assert status.headline.startswith(start), status_page(status)
            assert len(status.troubles) == (not start.startswith("locked")), status.headline
        return statuses

    lab.only(("absent", "b"))
    async with two_nodes(light(1), wire, **ends) as (alice, bob):
        await expect("no tagger at Bob: no such device")
        lab.only(("dark", "a"))
        await expect("no light at Alice, or very little")
        lab.only(("unpaired", "a"))
        for status in await expect("light without pairs: pairs at "):
            assert 2700 < status.singles_a_per_s < 3300 and 2700 < status.singles_b_per_s < 3300
            assert abs(sum(status.detectors_per_s.values()) - status.singles_per_s(status.side)) < 1
            assert 0 < status.deepest_search.weakest_pairs_per_s < 1000
        lab.only()
        await expect("locked, with pairs at ")

        for side, name in (("a", "Alice"), ("b", "Bob")):
            lab.only(("dark", side))
            await expect(f"no light at {name}: the singles have fallen")
            lab.only(("late", side))
            await expect(f"no tagger at {name}: it has stopped sending")
            lab.only()
            await expect("locked")
        lab.only(("unpaired", "b"))
        await expect("light without pairs")
        lab.only()
        await expect("locked")

        async with trio.open_nursery() as nursery:
            nursery.start_soon(wire.cut, 7)
            await expect("no peer: Bob is not connected", "no peer: Alice is not connected")
        await expect("locked", after_s=10)
        lab.is_disk_full = True
        await expect("locked", "no disk at Bob")
        lab.is_disk_full = False
        await expect("locked", after_s=2)
        for end in (alice, bob):
            end.node.stop()
