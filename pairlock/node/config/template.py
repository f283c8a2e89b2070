"""The commented config that `pairlock init` writes."""

import json
from pathlib import Path

from pairlock.node.config import CONFIG_VERSION, SITE_NAMES
from pairlock.sync.settings import Side

KEY_FILE = "link.key"

_SIMULATION = """\
# Simulated light for a first try, the same in both configs. For a real tagger, delete this table.
[source.simulation]
duration = "1h"
seed = 1
light = { pairs_per_s = 5000 }
alice = { singles_per_s = 50000 }
bob = { singles_per_s = 60000, clock = { offset = "120ms", frequency = "87ppm", wander = 1e-9 } }
"""


def config_text(side: Side, source: Path | None, port: int) -> str:
    name = SITE_NAMES[side]
    if side == "a":
        address = f'# On two hosts, put Bob\'s address here.\nconnect = "127.0.0.1:{port}"'
    else:
        address = (
            f'# On two hosts, listen on this host\'s address, or on 0.0.0.0.\nlisten = "127.0.0.1:{port}"'
        )
    path = f"path = {_quoted(source.as_posix())}" if source else '# path = "recording.a1"'
    return f"""\
# {name.title()}'s node. Try it with `pairlock check {name}.toml`, then `pairlock run {name}.toml`.
# Paths are relative to this file. Every key is described in docs/configuration.md.
version = {CONFIG_VERSION}
side = "{side}"

[source]
# Where the clicks come from: one of path, command and tcp. The format is recognised by content.
{path}
# command = ["readevents7", "-a1", "-X"]
# tcp = "127.0.0.1:5555"
# channels = [1, 2, 3]
# An input with a pulse each second, from GPS or the like. With one at each site, the search is narrow.
# pps_channel = 4
# Subtracted from each detector's times. With "auto" instead, the node learns and applies them.
# delays = {{1 = "0ps", 2 = "1.8ns"}}
{"" if source else chr(10) + _SIMULATION}
[link]
{address}
# The same secret at both sites. Carry it there by a way that you trust.
key = "{KEY_FILE}"
# The side that sends its times, the same in both configs. Best the one with fewer clicks.
shipper = "a"

[sync]
# Physical limits. There is nothing to tune.
# max_offset = "500ms"
# max_frequency = "250ppm"
# For a pair source at each site. It counts on the node that computes.
# two_way = true

[output]
# folder = "{name}"
# Past this size, the oldest files are deleted and counted.
# max_size = "50GB"

[monitor]
# prometheus = "127.0.0.1:{9464 if side == "a" else 9465}"
# log_format = "json"
"""


def _quoted(text: str) -> str:
    """JSON's escapes are TOML's too, but JSON lets DEL through."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
