import os
import sys
import threading
from pathlib import Path

import pytest

from pairlock.common.platform.pipes import Pipe, is_windows_pipe


def test_a_windows_pipe_is_known_by_its_name():
    assert is_windows_pipe(Path(r"\\.\PIPE\tagger")) and not is_windows_pipe(Path("pipe/tagger"))


def test_closing_waits_for_no_reader_and_lets_go_once_that_returns(monkeypatch):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    reading, writing = os.pipe()
    pipe = Pipe(reading)
    os.close(reading)
    os.write(writing, b"tags")
    assert pipe.awaitable is None and pipe.read(100) == b"tags"

    reader = threading.Thread(target=pipe.read, args=(1,))
    reader.start()
    reader.join(0.05)
    pipe.close()
    with pytest.raises(BrokenPipeError):
        os.write(writing, b"x")
        reader.join()
        os.write(writing, b"x")
    os.close(writing)
