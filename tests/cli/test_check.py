import socket
import sys
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from pairlock.cli import check, init
from pairlock.common.errors import InputError
from pairlock.crypto import keys
from pairlock.node.config import preflight
from pairlock.node.status import Trouble
from tests.support.processes import free_port

TAGGER = "import time; [print(f'{10**7 * n + n * n},1', flush=True) for n in range(9000)]; time.sleep(60)"


def run_check(folder, source="[source.simulation]\nseed = 1", more="", listen=None):
    if not (folder / "link.key").exists():
        CliRunner().invoke(init.command, [str(folder)], catch_exceptions=False)
    link = f'[link]\nkey = "link.key"\nlisten = "{listen or free_port()}"'
    (folder / "node.toml").write_text(f'side = "b"\n{source}\n{link}\n{more}')
    return CliRunner().invoke(check.command, [str(folder / "node.toml")], catch_exceptions=False)


def command(script):
    return f"""[source]\nunit = "ps"\ncommand = ['{sys.executable}', "-c", "{script}"]"""


def test_a_command_that_works_passes_and_one_that_fails_is_reported(tmp_path):
    assert "is valid" in run_check(tmp_path, command(TAGGER)).stdout
    with pytest.raises(InputError, match=r"node.toml, line 4: source.command .*no such device"):
        run_check(tmp_path, command("raise SystemExit('no such device')"))


@pytest.mark.parametrize(("side_without_tagger", "is_tried"), [("a", False), ("b", True)])
def test_a_tagger_that_a_running_node_is_using_is_left_alone(
    tmp_path, monkeypatch, side_without_tagger, is_tried
):
    status = SimpleNamespace(troubles=[Trouble(kind="no-tagger", side=side_without_tagger, text="")])
    monkeypatch.setattr(preflight, "ask_status", lambda _: status)
    run_check(tmp_path, command(f"open('{(tmp_path / 'started').as_posix()}', 'w'); {TAGGER}"))
    assert (tmp_path / "started").exists() == is_tried


def test_a_port_that_is_taken_is_warned_of(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "link.listen will not work" in run_check(tmp_path, listen=taken.getsockname()[1]).stderr
    assert run_check(tmp_path).stderr == ""


@pytest.mark.parametrize(
    ("key", "words"), [(bytes(32), "all zeros"), (b"\7\1\0\0" + bytes(range(50, 250)), "header still on")]
)
def test_a_weak_key_passes_with_a_warning(tmp_path, key, words):
    (tmp_path / "link.key").write_bytes(key)
    result = run_check(tmp_path)
    assert result.exit_code == 0 and words in result.stderr


def test_modes_that_the_system_makes_up_are_not_warned_of(tmp_path, monkeypatch):
    (tmp_path / "link.key").write_bytes(keys.Key.generate().secret)
    (tmp_path / "link.key").chmod(0o666)
    assert "chmod 600" in keys.exposure_warning(tmp_path / "link.key")
    monkeypatch.setattr(keys, "os", SimpleNamespace(name="nt"))
    assert keys.exposure_warning(tmp_path / "link.key") is None


def test_the_range_table_is_read_from_beside_the_config(tmp_path):
    (tmp_path / "pass.csv").write_text("time_s,range_km\n" + "".join(f"{t},{900 - t}\n" for t in range(9)))
    assert (
        f"as predicted in {tmp_path / 'pass.csv'}"
        in run_check(tmp_path, more='[sync]\nrange = "pass.csv"').stdout
    )
    (tmp_path / "pass.csv").write_text("time_s,speed\n0,1\n1,2\n")
    with pytest.raises(InputError, match=r"line 8: sync.range cannot be used: .*pass.csv"):
        run_check(tmp_path, more='[sync]\nrange = "pass.csv"')


def test_delays_may_be_auto_and_no_other_word(tmp_path):
    assert (
        "learned and applied" in run_check(tmp_path, '[source]\ndelays = "auto"\n[source.simulation]').stdout
    )
    with pytest.raises(InputError, match=r"source.delays cannot be 'Auto'; did you mean 'auto'"):
        run_check(tmp_path, '[source]\ndelays = "Auto"\n[source.simulation]')
    with pytest.raises(InputError, match=r"source.delays.1 .*unit"):
        run_check(tmp_path, "[source]\ndelays = {1 = 5}\n[source.simulation]")
