"""Each live source, with a real pipe, process, file or socket."""

import os
import socket
import struct
import subprocess
import sys
import threading

import numpy as np
import pytest
import trio

from pairlock.common.errors import InputError
from pairlock.timetags.live.source import open_arrays, open_source
from pairlock.timetags.options import ReadOptions, SourceSpec
from tests.timetags import samples
from tests.timetags.samples import EPOCH_PS, Events, light, write_epochs

TIMES, DETECTORS = light(2000, per_s=1000)
DATA = samples.a1_legacy(TIMES, DETECTORS)
HALF = len(DATA) // 2
HELD_BACK = 40
"""More than the events of the last 10 ms."""


class Taken:
    def __init__(self, source):
        self._source, self._blocks = aiter(source), []

    async def until(self, count=None):
        """Read on until so many events have come, or to the end. The limit keeps a fault from hanging."""
        with trio.fail_after(60):
            async for block in self._source:
                self._blocks.append(block)
                if count is not None and block.first_index + block.times_ps.size >= count:
                    break
        return Events(self._blocks)


def is_start_of_truth(events):
    return events.equal(TIMES[: len(events.times)], DETECTORS[: len(events.times)])


def python(script, *arguments):
    return (sys.executable, "-S", "-c", script, *map(str, arguments))


async def test_a_finished_recording_can_wait(tmp_path):
    (tmp_path / "run").write_bytes(DATA)
    async with open_source(SourceSpec(path=tmp_path / "run")) as source:
        assert source.can_wait
        assert (await Taken(source).until()).equal(TIMES, DETECTORS)
        assert source.counts.events == 2000


def test_standard_input():
    script = """
import trio
from pairlock.timetags.live.source import open_source
from pairlock.timetags.options import SourceSpec
async def main():
    async with open_source(SourceSpec(path="-")) as source:
        async for block in source:
            print(*block.times_ps)
trio.run(main)
"""
    output = subprocess.check_output([sys.executable, "-c", script], input=DATA)
    assert list(map(int, output.split())) == TIMES.tolist()


async def test_a_fifo_delivers_odd_pieces_promptly(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    may_finish = threading.Event()

    def write():
        with (tmp_path / "fifo").open("wb", buffering=0) as fifo:
            for start in range(0, 2100, 21):
                for first, last in ((0, 3), (3, 8), (8, 21)):
                    fifo.write(DATA[start + first : start + last])
            fifo.write(DATA[2100:HALF])
            may_finish.wait(60)
            fifo.write(DATA[HALF:])

    threading.Thread(target=write, daemon=True).start()
    async with open_source(SourceSpec(path=tmp_path / "fifo")) as source:
        taken = Taken(source)
        assert is_start_of_truth(await taken.until(1000 - HELD_BACK)) and not source.can_wait
        may_finish.set()
        assert (await taken.until()).equal(TIMES, DETECTORS)


async def test_a_followed_fifo_waits_for_its_next_writer(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    async with (
        open_source(SourceSpec(path=tmp_path / "fifo", follow=True)) as source,
        trio.open_nursery() as nursery,
    ):

        async def write_twice():
            await trio.Path(tmp_path / "fifo").write_bytes(DATA[: HALF + 3])
            while not source.counts.restarts:  # noqa: ASYNC110
                await trio.sleep(0.01)
            await trio.Path(tmp_path / "fifo").write_bytes(DATA[HALF:])

        nursery.start_soon(write_twice)
        assert is_start_of_truth(await Taken(source).until(2000 - HELD_BACK))


async def test_a_command_that_dies_inside_a_record_is_started_again(tmp_path):
    (tmp_path / "data").write_bytes(DATA)
    script = f"""
import os, sys
data, mark = open(sys.argv[1], "rb").read(), sys.argv[2]
is_first = not os.path.exists(mark)
open(mark, "w")
sys.stdout.buffer.write(data[:{HALF + 3}] if is_first else data[{HALF}:])
sys.exit(7 if is_first else 0)
"""
    async with open_source(
        SourceSpec(command=python(script, tmp_path / "data", tmp_path / "a; $b"))
    ) as source:
        assert (await Taken(source).until()).equal(TIMES, DETECTORS)
        assert source.counts.restarts == 1
        assert "exited with status 7" in source.take_warnings()[-1]


async def test_without_reports_a_command_that_never_works_is_an_error():
    async with open_source(SourceSpec(command=python("print('no device'); raise SystemExit(3)"))) as source:
        with pytest.raises(InputError, match="exited with status 3 3 times before giving any events"):
            await Taken(source).until()


async def test_a_command_is_stopped_with_its_source(tmp_path):
    (tmp_path / "data").write_bytes(DATA)
    script = """
import os, sys, time
print(os.getpid(), file=open(sys.argv[2], "w"), flush=True)
os.write(1, open(sys.argv[1], "rb").read())
time.sleep(100)
"""
    async with open_source(SourceSpec(command=python(script, tmp_path / "data", tmp_path / "pid"))) as source:
        await Taken(source).until(100)
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


async def test_a_growing_file_that_appears_late_and_is_then_replaced(tmp_path):
    path = tmp_path / "run"
    async with open_source(SourceSpec(path=path, follow=True)) as source, trio.open_nursery() as nursery:

        async def appear():
            await trio.sleep(0.05)
            path.write_bytes(DATA[:4003])

        nursery.start_soon(appear)
        taken = Taken(source)
        await taken.until(500 - HELD_BACK)
        with path.open("ab") as file:
            file.write(DATA[4003:HALF])
        path.rename(tmp_path / "old")
        path.write_bytes(DATA[HALF:])
        assert is_start_of_truth(await taken.until(2000 - HELD_BACK))
        assert source.can_wait and "replaced" in source.take_warnings()[-1]


@pytest.mark.parametrize("encode", [samples.t1, samples.t2])
async def test_a_growing_epoch_folder_with_a_half_written_and_a_missing_file(tmp_path, encode):
    epochs = TIMES // EPOCH_PS - TIMES[0] // EPOCH_PS
    files = sorted(write_epochs(tmp_path / "all", TIMES, DETECTORS, encode).iterdir())
    (folder := tmp_path / "t1").mkdir()
    files[0].rename(folder / files[0].name)
    (folder / files[1].name).write_bytes(files[1].read_bytes()[:1001])
    async with open_source(SourceSpec(path=folder, follow=True)) as source:
        taken = Taken(source)
        await taken.until(np.count_nonzero(epochs == 0) + 50)
        with (folder / files[1].name).open("ab") as file:
            file.write(files[1].read_bytes()[1001:])
        files[3].rename(folder / files[3].name)
        expected = TIMES[np.isin(epochs, (0, 1, 3))].tolist()
        events = await taken.until(len(expected) - HELD_BACK)
        assert events.times == expected[: len(events.times)]
        assert source.take_warnings() == [f"{folder}: 1 epoch is missing before {files[3].name}"]


async def test_tcp_waits_for_its_server_and_outlives_a_reset():
    with trio.socket.socket() as server:
        await server.bind(("127.0.0.1", 0))
        may_reset = trio.Event()

        async def serve():
            await trio.sleep(0.05)
            server.listen()
            async with trio.SocketStream((await server.accept())[0]) as stream:
                await stream.send_all(DATA[:HALF])
                await may_reset.wait()
                stream.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            async with trio.SocketStream((await server.accept())[0]) as stream:
                await stream.send_all(DATA[HALF:])

        spec = SourceSpec(tcp=f"127.0.0.1:{server.getsockname()[1]}")
        async with open_source(spec) as source, trio.open_nursery() as nursery:
            nursery.start_soon(serve)
            taken = Taken(source)
            await taken.until(1000 - HELD_BACK)
            may_reset.set()
            assert (await taken.until()).equal(TIMES, DETECTORS)
            assert source.counts.restarts == 1


async def test_an_iterator_that_reuses_its_buffer():
    def vendor():
        buffer = np.empty(100, np.int64)
        for start in range(0, 2000, 100):
            buffer[:] = TIMES[start : start + 100]
            yield buffer, DETECTORS[start : start + 100]
            yield [], []

    async with open_arrays(vendor(), ReadOptions(channels=(2,))) as source:
        assert (await Taken(source).until()).times == TIMES[DETECTORS == 2].tolist()


async def test_an_async_iterator_of_ticks():
    async def vendor():
        for part in np.array_split(TIMES // 125, 7):
            yield part

    async with open_arrays(vendor(), ReadOptions(unit="125ps")) as source:
        assert (await Taken(source).until()).times == TIMES.tolist()


@pytest.mark.parametrize(
    ("batch", "cause"), [(np.ones(3), "unit"), (([1, 2], [1]), "of one length"), (["noon"], "array of times")]
)
async def test_an_iterator_of_the_wrong_things(batch, cause):
    async with open_arrays([batch]) as source:
        with pytest.raises(InputError, match=f"the iterator: .*{cause}"):
            await Taken(source).until()
