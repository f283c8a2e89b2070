import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import trio

from pairlock.common.errors import InputError, LinkError
from pairlock.node.config import Address, LinkConfig, NodeConfig
from pairlock.node.node import open_node
from pairlock.runfolder.reader import RunFolder
from tests.support.nodes import KEY, Wire, config, light, live


def test_the_example_pairs_its_light_on_both_sides():
    example = Path(__file__).parents[2] / "examples" / "trio_node.py"
    output = subprocess.run(
        [sys.executable, example], capture_output=True, text=True, check=True, timeout=200
    ).stdout
    alices, bobs = map(int, re.findall(r"(?m)^\w+: (\d+) pairs$", output))
    assert alices == bobs == pytest.approx(10_000, rel=0.05)
    assert "Alice: track" in output


@pytest.mark.parametrize(
    ("missing", "cause"),
    [("key", "has no key"), ("source", "has no source"), ("accept", "no way to its peer")],
)
async def test_what_is_missing_is_named(missing, cause):
    given = {"key": KEY, "source": [], "accept": Wire().accept}
    del given[missing]
    with pytest.raises(InputError, match=cause):
        async with open_node(NodeConfig(side="a"), **given):
            pass


async def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        link = LinkConfig(listen=Address(*taken.getsockname()))
        with pytest.raises(LinkError, match=r"cannot listen on 127.0.0.1:\d+: .*in use"):
            async with open_node(NodeConfig(side="a", link=link), key=KEY, source=[]):
                pass


async def test_the_hosts_own_exception_comes_out_as_it_is_and_closes_the_folder(autojump_clock, tmp_path):
    options = {"key": KEY, "source": live(light(10), "a"), "accept": Wire().accept, "threads": False}
    with pytest.raises(KeyError):
        async with open_node(config("a", folder=tmp_path), **options):
            await trio.sleep(2)
            raise KeyError("the host's")
    assert RunFolder(tmp_path).summary.outcome == 'failed: "the host\'s"'
