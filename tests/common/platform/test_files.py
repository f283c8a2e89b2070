from pathlib import Path

import pytest

from pairlock.common.platform.files import move


def test_a_file_that_is_open_for_a_moment_is_still_replaced(tmp_path, monkeypatch):
    replace, pauses_s, open_for_s = Path.replace, [], 0.1

    def as_on_windows(source, target):
        if sum(pauses_s) < open_for_s:
            raise PermissionError
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr("time.sleep", pauses_s.append)
    new, old = tmp_path / "new", tmp_path / "old"
    new.write_text("new")
    old.write_text("old")
    move(new, old)
    assert old.read_text() == "new"
    open_for_s = 60
    with pytest.raises(PermissionError):
        move(old, new)
