import contextlib
import os
import sys
import time

import psutil
import pytest

from pairlock.common.platform.commands import Command

STUBBORN = """
import os, signal, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
print(os.getpid(), flush=True)
time.sleep(100)
"""


@pytest.fixture(params=["with POSIX", "without POSIX"], autouse=True)
def platform(request, monkeypatch):
    if request.param == "without POSIX":
        monkeypatch.setitem(sys.modules, "fcntl", None)
        monkeypatch.delattr(os, "killpg")


def has_ended(process):
    """An orphan stays a zombie where nothing reaps it."""
    deadline_s = time.monotonic() + 20
    with contextlib.suppress(psutil.NoSuchProcess):
        while process.status() != psutil.STATUS_ZOMBIE:
            if time.monotonic() > deadline_s:
                process.kill()
                return False
            time.sleep(0.01)
    return True


def first_line(command):
    line = b""
    while not line.endswith(b"\n"):
        line += command.output.read(100)
    return line


@pytest.mark.parametrize("script", ['"$0" -S -c "$1" & wait', 'exec "$0" -S -c "$1"'])
def test_what_ignores_the_request_to_end_is_killed(script):
    command = Command(["sh", "-c", script, sys.executable, STUBBORN])
    stubborn = psutil.Process(int(first_line(command)))
    command.end(0.2)
    assert has_ended(stubborn)


def test_a_program_gets_time_to_release_its_device(tmp_path):
    script = f"trap 'sleep 0.1; echo > {tmp_path}/released; exit 5' TERM; echo; while :; do sleep 0.02; done"
    command = Command(["sh", "-c", script])
    first_line(command)
    assert command.status is None
    command.end(30)
    assert command.status == 5 and (tmp_path / "released").exists()
