"""Whatever `check` accepts must run: each key at both ends of its range, in two running nodes."""

from contextlib import suppress
from types import SimpleNamespace

import pytest
import trio

from pairlock.common.errors import InputError, NoLockError
from pairlock.common.schema import table_class, table_keys
from pairlock.crypto.keys import write_key
from pairlock.node.config import NodeConfig
from pairlock.node.config.preflight import preflight
from pairlock.timetags.options import ReadOptions
from tests.support.nodes import KEY, Wire, light, live, watched

LONGEST = "9223372036854775807ps"
# Each end, and a value just past it. Other keys that an end needs follow it.
ENDS = {
    "link.resolution": {'"1ps"': '"0ps"', '"1us"': '"1001ns"'},
    "link.timeout": {'"100ms"': '"99ms"', '"10min"': '"601s"'},
    "link.rekey": {'"1s"': '"999ms"', '"1d"': '"25h"'},
    "sync.offset": {f'"-{LONGEST}"': '"-107d"', f'"{LONGEST}"': '"107d"'},
    "sync.max_offset": {'"0ps"': '"-1ps"', '"1h"': '"61min"'},
    "sync.max_frequency": {'"0ppm"': '"-1ppb"', '"10000ppm"': '"10001ppm"'},
    "sync.threads": {"1": "0", "1024": "1025"},
    "sync.window": {'"1ps"': '"0ps"', '"10us"': '"11us"'},
    "sync.lag": {'"20ms"': '"19ms"', '"60s"\nsync.buffer = "120s"': '"61s"\nsync.buffer = "1h"'},
    "sync.buffer": {'"1s"\nsync.lag = "500ms"': '"999ms"\nsync.lag = "20ms"', '"1d"': '"25h"'},
    "sync.buffer_events": {"10_000": "9_999", "10_000_000_000": "10_000_000_001"},
    "output.max_size": {'"1MB"': '"999kB"', '"1000000TB"': None},
    "output.pair_interval": {'"1s"': '"999ms"', '"1h"': '"61min"'},
    "source.delays": {
        '{0 = "-1ms", 255 = "1ms"}': '{256 = "0ps"}',
        '{1 = "1ms", 2 = "1ms", 3 = "1ms", 4 = "1ms"}': '{1 = "1001us"}',
        '"auto"': None,
    },
    "source.simulation.seed": {"0": "-1", str(2**63 - 1): str(2**63)},
    "source.simulation.duration": {'"1ps"': '"0ps"', '"100d"': '"101d"'},
    "source.simulation.start": {'"0ps"': '"-1ps"', '"9158380s"': '"107d"'},
}
# On the solver, these leave the light outside the search or the window, or there is no light to speak of.
WITHOUT_PAIRS = (
    "sync.offset",
    'sync.window = "1ps"',
    'link.resolution = "1ps"',  # so the shipper has 1 us
    'source.simulation.duration = "1ps',
)
USUAL = {
    "sync.max_offset": '"20us"',
    "sync.max_frequency": '"0.1ppm"',
    "sync.threads": "1",
    "source.simulation.light.pairs_per_s": "1500",
    "source.simulation.alice.singles_per_s": "2000",
    "source.simulation.bob.singles_per_s": "2000",
}
LIGHT = light(1.4, singles_per_s=2000, offset_ps=0, frequency=0)


def checked(folder, side, key, value):
    lines = [f"{name} = {text}" for name, text in (USUAL | {key: value}).items()]
    path = folder / f"{side}.toml"
    path.write_text("\n".join([f'side = "{side}"', 'link.key = "link.key"', 'link.connect = "1"', *lines]))
    return preflight(path)[0]


def test_every_key_that_has_a_range_is_tried():
    def numbers(cls, path):
        for key, hint in table_keys(cls).items():
            if key in ("range", "method"):
                continue
            if path.count(".") < 2 and (table := table_class(hint)):
                yield from numbers(table, f"{path}{key}.")
            elif any(word in str(hint) for word in ("int", "float")) and "Literal['point'" not in str(hint):
                yield path + key

    # How a file is read is settled before a node starts, and is tested with the formats.
    reading = {f"source.{key}" for key in table_keys(ReadOptions)}
    assert set(numbers(NodeConfig, "")) - reading == set(ENDS)


@pytest.mark.parametrize(("key", "end"), [(key, end) for key, ends in ENDS.items() for end in ends])
async def test_both_nodes_run_with_a_key_at_the_end_of_its_range(
    autojump_clock, tmp_path, monkeypatch, key, end
):
    write_key(tmp_path / "link.key", KEY)
    if past := ENDS[key][end]:
        with pytest.raises(InputError, match=key):
            checked(tmp_path, "a", key, past)
    # Sites are configured apart, so the peer is at the other end, unless the two must share their light.
    others = end if "simulation" in key else next(other for other in ENDS[key] if other != end)
    monkeypatch.setattr("pairlock.node.sources.time", SimpleNamespace(time=lambda: 1.8e9))
    wire = Wire()
    sources = {side: None if "simulation" in key else live(LIGHT, side) for side in "ab"}
    with trio.fail_after(2000), suppress(NoLockError):
        async with (
            watched(checked(tmp_path, "b", key, end), source=sources["b"], accept=wire.accept) as bob,
            watched(checked(tmp_path, "a", key, others), source=sources["a"], connect=wire.connect) as alice,
        ):
            await trio.sleep(2)
            alice.node.stop()
            bob.node.stop()
    assert alice.pairs() == bob.pairs()
    assert "nonsense" not in alice.faults() + bob.faults()
    assert len(alice.pairs()) > 1000 or f"{key} = {end}".startswith(WITHOUT_PAIRS)
