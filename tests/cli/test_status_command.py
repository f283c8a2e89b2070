import pytest
from click.testing import CliRunner

from pairlock.cli import status as status_command
from pairlock.common.errors import NoLockError
from pairlock.node.monitoring.status_socket import NotRunningError
from tests.node.monitoring.bench import Bench


@pytest.mark.parametrize(
    ("arguments", "is_in_time"),
    [
        ("--wait FOLDER", True),
        ("FOLDER --wait 25", True),
        ("--wait 15 FOLDER", False),
        ("FOLDER --wait=15s", False),
        ("FOLDER --wait --timeout 1min", True),
        ("FOLDER --timeout 15 --wait", False),
        ("FOLDER --wait-lock 15", False),
    ],
)
def test_waiting_outlasts_a_late_start_and_says_why_it_gave_up(tmp_path, monkeypatch, arguments, is_in_time):
    bench = Bench().light(0, 60_000)

    def ask(_):
        if bench.now_s < 10:
            raise NotRunningError("no node")
        return (bench if bench.now_s < 20 else bench.track(1)).status()

    monkeypatch.setattr(status_command, "ask_status", ask)
    monkeypatch.setattr(status_command.time, "monotonic", lambda: bench.now_s)
    monkeypatch.setattr(status_command.time, "sleep", lambda _: bench.fold(after_s=1))
    words = [str(tmp_path) if word == "FOLDER" else word for word in arguments.split()]
    result = CliRunner().invoke(status_command.command, words)
    if is_in_time:
        assert (result.exit_code, "locked" in result.output) == (0, True)
    else:
        assert isinstance(result.exception, NoLockError)
        assert str(result.exception) == "no lock within 15 s: no light at Alice: no detector clicks"


@pytest.mark.parametrize(
    "arguments", ["--timeout 3", "--wait --timeout soon", "--wait-lock nan", "--wait=-1"]
)
def test_a_bad_timeout_is_refused(tmp_path, arguments):
    assert CliRunner().invoke(status_command.command, [str(tmp_path), *arguments.split()]).exit_code == 2
