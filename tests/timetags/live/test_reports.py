"""What a live source tells a consumer that takes reports, with real processes and pipes."""

import os
import sys

import numpy as np
import pytest
import trio

from pairlock.common.errors import InputError
from pairlock.timetags.block import EventBlock
from pairlock.timetags.live.source import open_arrays, open_source
from pairlock.timetags.live.trial import try_command
from pairlock.timetags.model.reports import CounterRestarted, TaggerAbsent, TaggerBack
from pairlock.timetags.options import SourceSpec
from tests.timetags import samples
from tests.timetags.samples import SECOND, light

OLD, NEW = light(2000, per_s=1000, start_ps=55_000 * SECOND)[0], light(2000, per_s=1000, start_ps=0)[0]


@pytest.fixture(params=["with POSIX", "without POSIX"])
def platform(request, monkeypatch):
    if request.param == "without POSIX":
        monkeypatch.setitem(sys.modules, "fcntl", None)
        monkeypatch.delattr(os, "killpg")


async def story(source, *, until=None):
    """The reports in order, with the times of the blocks between them."""
    told = []
    with trio.fail_after(60):
        async for item in source.with_reports():
            if not isinstance(item, EventBlock):
                told.append(item)
            elif told and isinstance(told[-1], list):
                told[-1] += item.times_ps.tolist()
            else:
                told.append(item.times_ps.tolist())
            if until and await until(told):
                break
    return told


def runs(tmp_path, *scripts):
    """A command that runs the next of these shell lines each time."""
    (tmp_path / "old").write_bytes(samples.a1(OLD))
    (tmp_path / "new").write_bytes(samples.a1(NEW))
    cases = " ".join(f"{number}) {script};;" for number, script in enumerate(scripts, 1))
    script = f'cd "$0"; echo >> runs; case $(($(wc -l < runs))) in {cases} esac'
    return SourceSpec(command=("sh", "-c", script, str(tmp_path)))


async def test_a_device_that_comes_late_and_is_then_reset(tmp_path, platform):
    spec = runs(tmp_path, *["echo no device; exit 3"] * 3, "cat old; exit 1", "cat new")
    async with open_source(spec) as source:
        absent, back, before, failed, back_again, rest, restarted, after = await story(source)
        assert (absent, failed) == tuple(TaggerAbsent(f"it exited with status {n}") for n in (3, 1))
        assert back == back_again == TaggerBack()
        assert before + rest == OLD.tolist() and after == NEW.tolist()
        assert isinstance(restarted, CounterRestarted) and "restarted" in restarted.cause
        assert len(source.take_warnings()) == 1 and source.counts.restarts == 4


async def test_a_missing_program_is_an_error_at_once():
    async with open_source(SourceSpec(command=("no-such-tagger-program",))) as source:
        with pytest.raises(InputError, match="no-such-tagger-program"):
            await story(source)


async def test_a_fifo_that_appears_late_and_loses_its_writer(tmp_path, platform):
    path = tmp_path / "fifo"
    async with open_source(SourceSpec(path=path, follow=True)) as source, trio.open_nursery() as nursery:

        async def play(told):
            if len(told) == 1:
                os.mkfifo(path)
                nursery.start_soon(trio.Path(path).write_bytes, samples.a1(NEW))
            return len(told) == 4

        missing, back, times, closed = await story(source, until=play)
    assert (missing.cause, back, closed.cause) == (
        "it does not exist yet",
        TaggerBack(),
        "its writer closed it",
    )
    assert len(times) > 1900 and times == NEW[: len(times)].tolist()


async def test_a_hosts_arrays_may_start_over_and_carry_markers():
    marked = EventBlock(NEW, np.ones(2000, np.uint8), 0, 0, markers_ps=np.array([SECOND]))
    async with open_arrays([OLD, marked]) as source:
        before, restarted, after = await story(source)
        assert (before, after, source.counts.markers) == (OLD.tolist(), NEW.tolist(), 1)
        assert isinstance(restarted, CounterRestarted)


def test_a_trial_of_a_command(tmp_path):
    spec = runs(tmp_path, "cat new; sleep 100", "exit 4", "echo hello", "sleep 100")
    assert try_command(spec, 60) == []
    with pytest.raises(InputError, match="exited with status 4"):
        try_command(spec, 60)
    with pytest.raises(InputError, match="holds no rows of times"):
        try_command(spec, 60)
    assert "gave no clicks within 0.1 s" in try_command(spec, 0.1)[0]
