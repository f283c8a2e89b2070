"""QKDServer's part, with real programs, real FIFOs, and epochs that arrive in real time."""

import os
import subprocess
import threading
import time
from contextlib import ExitStack

import pytest

from tests.qcrypto.stack import EPOCH_PS, PATIENCE_S, FifoReader, Link, S, program, wait_until

FPFIND_FLAGS = (
    "-q 23 -R 32 -r 4 -s 5 --freq-threshold 10 --convergence-rate 0.1 -P --precomp-stop 1e-06 -V 9 -vvv"
)
LAST_SERVICE, FIRST_KEY, MISSING, LATE, DARK, EPOCHS = 11, 15, 18, 21, (24, 28), 36


def chop(link, stop):
    """Each file comes in two halves. A's chopper is restarted for the key, which takes it a few epochs."""
    started_s = time.monotonic()
    for place in range(-1, EPOCHS + 2):
        files = {link.t1_path(place): link.t1(place)}
        for sent in {LATE: [], LATE + 2: [LATE + 2, LATE], MISSING: []}.get(place, [place]):
            if 0 <= sent <= LAST_SERVICE or FIRST_KEY <= sent < EPOCHS:
                files[link.t2_path(sent)] = link.t2(sent, protocol=int(sent >= FIRST_KEY))
        if stop.wait(started_s + (place + 1) * EPOCH_PS / S - time.monotonic()):
            return
        for path, data in files.items():
            path.write_bytes(data[: len(data) // 2])
        time.sleep(0.15)
        for path, data in files.items():
            with path.open("ab") as file:
                file.write(data[len(data) // 2 :])


def test_a_search_service_mode_and_key_mode_through_trouble_at_165_ppm(tmp_path):
    link = Link(tmp_path, EPOCHS, frequency=165e-6, dark=[DARK])
    for name in ("genlog", "cmdpipe"):
        os.mkfifo(tmp_path / name)
    with ExitStack() as stack:
        stop = threading.Event()
        choppers = threading.Thread(target=chop, args=(link, stop))
        choppers.start()
        stack.callback(choppers.join)
        stack.callback(stop.set)

        wait_until(link.t2_path(0).exists)
        search = [program("fpfind"), "-d", "receivefiles", "-D", "t1", "-e", f"0x{link.name(0)}"]
        found = subprocess.run(search + FPFIND_FLAGS.split(), cwd=tmp_path, capture_output=True, text=True)
        frequency, ticks = map(float, found.stdout.strip().split("\t"))
        assert frequency == 0 and "qcrypto's costream cannot" in found.stderr

        service = stack.enter_context(link.start_costream(protocol=0, ticks=ticks))
        stack.callback(service.kill)
        # The readers come late, and the last one only after the restart.
        wait_until((tmp_path / "rawkey" / link.name(2)).exists)
        log = stack.enter_context(FifoReader(tmp_path / "genlog"))
        with FifoReader(tmp_path / "cmdpipe") as answers:
            wait_until(lambda: len(log.lines()) >= 7)
            service.terminate()
            assert service.wait(PATIENCE_S) == 0
            served = len(log.lines())
            assert answers.lines() == link.names(range(served)) == link.listing("sendfiles")

        stale = int(ticks) - int(log.lines()[-1].split()[4])
        assert stale == pytest.approx(link.ticks_a_less_b(served), abs=3)
        wait_until(link.t2_path(FIRST_KEY).exists)
        key = stack.enter_context(link.start_costream("-q", EPOCHS - FIRST_KEY, start=FIRST_KEY, ticks=stale))
        stack.callback(key.kill)
        wait_until((tmp_path / "rawkey" / link.name(EPOCHS - 1)).exists)
        answers = stack.enter_context(FifoReader(tmp_path / "cmdpipe"))
        assert key.wait(PATIENCE_S) == 0

        keyed = [place for place in range(FIRST_KEY, EPOCHS) if place != MISSING]
        rows = {row[0]: row for row in map(str.split, log.lines()[served:])}
        assert answers.lines() == list(rows) == link.names(keyed)
        link.assert_whole_key(range(served), protocol=0)
        link.assert_whole_key(place for place in keyed if place not in range(*DARK))
        assert sum(int(rows[link.name(place)][6]) for place in range(*DARK)) <= 2
        assert "holdover" in key.stderr.read()
