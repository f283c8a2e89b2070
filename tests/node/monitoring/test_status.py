import io
import json
import logging
import re
import socket
from pathlib import Path

import attrs
import numpy as np
import pytest
import trio
from prometheus_client.parser import text_string_to_metric_families
from rich.console import Console

from pairlock.cli import progress
from pairlock.cli.status_text import status_page
from pairlock.cli.status_view import StatusPanel
from pairlock.common.errors import InputError
from pairlock.node.config import Address
from pairlock.node.monitoring import servers as monitoring
from pairlock.node.monitoring.logs import JsonFormatter, TextFormatter
from pairlock.node.monitoring.metrics import metric_families
from pairlock.node.monitoring.servers import metrics_listeners, serve_metrics, serve_status
from pairlock.node.monitoring.status_socket import NotRunningError, ask_status
from pairlock.node.status import HISTOGRAM_PAIRS, TREND_POINTS, LinkStatus, StatusBoard
from pairlock.sync.results import Searched, StateChanged
from pairlock.sync.states import State
from tests.runfolder.samples import ROW_PS, RUNG, row

HOSTILE = '[red]"x"\x1b[2J\nforged'


class Bench:
    """A board on a clock that the test moves."""

    def __init__(self):
        self.now_s = 0.0
        self.board = StatusBoard("a", lambda: self.now_s)

    def enter(self, state):
        self.board.observe(StateChanged(state=state, reason=HOSTILE, t_a_ps=0))

    def track(self, steps):
        self.enter(State.TRACK)
        for step in range(steps):
            self.now_s += 0.04
            self.board.observe_events("a", 1600, step * ROW_PS)
            self.board.observe(row(step))
            self.board.observe_pairs(np.random.default_rng(step).normal(0, 300, 200))
        return self

    def status(self):
        link = LinkStatus(connected=True, peer="127.0.0.1:7447", round_trip_s=0.002, reconnections=3)
        return self.board.snapshot(link=link, queues={"source": 0.25}, dropped={HOSTILE: 7}, faults={})


def test_singles_show_before_any_lock_and_go_when_the_source_stalls():
    bench = Bench()
    for step in range(30):
        bench.board.observe_events("a", 1600, step * ROW_PS)
    bench.board.observe(Searched(rung=RUNG))
    status = bench.status()
    assert (status.singles_a_per_s, status.singles_b_per_s, status.offset_ps) == (40_000, None, None)
    assert (status.locked, status.search, status.events) == (False, RUNG, 48_000)
    bench.now_s += 10
    assert bench.status().singles_a_per_s is None


def test_the_snapshot_follows_the_lock_and_stays_bounded():
    bench = Bench().track(300)
    status = bench.status()
    assert (status.locked, status.offset_ps, status.pairs) == (True, row(299).offset_ps, 60_000)
    assert (status.singles_a_per_s, status.singles_b_per_s, status.pairs_per_s) == (40_000, 60_000, 5000)
    counts = np.array(status.histogram.counts)
    centres_ps = np.linspace(-1200, 1200, 2 * counts.size + 1)[1::2]
    assert counts.sum() == pytest.approx(HISTOGRAM_PAIRS, rel=0.02)
    assert np.average(centres_ps**2, weights=counts) ** 0.5 == pytest.approx(300, rel=0.03)

    bench.enter(State.HOLDOVER)
    bench.now_s += 6
    status = bench.status()
    assert (status.locked, status.pairs_per_s, status.histogram) == (False, 0, None)
    assert status.trend_pairs_per_s[-14:] == (5000,) * 2 + (0,) * 12
    bench.now_s += 10**7
    assert len(bench.status().trend_pairs_per_s) == TREND_POINTS


def test_an_estimate_that_has_gone_stale_is_not_a_lock():
    bench = Bench().track(30)
    bench.now_s += 75.5
    status = bench.status()
    assert (status.state, status.locked, status.pairs_per_s) == (State.TRACK, False, None)
    assert "(as of 1 min 15 s ago)" in status_page(status)
    bench.enter(State.COARSE_OFFSET)
    bench.enter(State.TRACK)
    assert bench.status().offset_ps is None


@pytest.mark.parametrize("name", ["run", "long-" * 40])
async def test_the_socket_gives_the_snapshot_back(tmp_path, name):
    folder = tmp_path / name
    folder.mkdir()
    (folder / "status.sock").touch()
    status = Bench().track(30).status()
    with pytest.raises(NotRunningError):
        ask_status(folder)
    async with trio.open_nursery() as nursery:
        await nursery.start(serve_status, folder, lambda: status)
        assert await trio.to_thread.run_sync(ask_status, folder) == status
        status = attrs.evolve(status, version=2)
        with pytest.raises(InputError, match="upgrade"):
            await trio.to_thread.run_sync(ask_status, folder)
        nursery.cancel_scope.cancel()
    assert not list(folder.iterdir())


async def test_prometheus_is_served_in_base_units_despite_idle_and_junk_clients(nursery, monkeypatch):
    monkeypatch.setattr(monitoring, "MAX_CLIENTS", 2)
    monkeypatch.setattr(monitoring, "CLIENT_TIMEOUT_S", 1.0)
    [listener] = await trio.open_tcp_listeners(0, host="127.0.0.1")
    port = listener.socket.getsockname()[1]
    nursery.start_soon(serve_metrics, listener, Bench().track(30).status)

    async def ask(request):
        async with await trio.open_tcp_stream("127.0.0.1", port) as stream:
            await stream.send_all(request)
            return b"".join([piece async for piece in stream]).decode()

    with socket.create_connection(("127.0.0.1", port)), socket.create_connection(("127.0.0.1", port)):
        assert (await ask(b"GET /other HTTP/1.1\r\n\r\n")).startswith("HTTP/1.1 404")
    assert (await ask(b"\xff\x00\n\n")).startswith("HTTP/1.1 405")
    head, body = (await ask(b"GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n")).split("\r\n\r\n")
    assert head.startswith("HTTP/1.1 200")
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(body)
        for sample in family.samples
    }
    assert samples["pairlock_offset_seconds",] == pytest.approx(row(29).offset_ps * 1e-12, abs=1e-13)
    assert samples["pairlock_offset_uncertainty_seconds",] == 12.5e-12
    assert (samples["pairlock_state", "track"], samples["pairlock_state", "holdover"]) == (1, 0)
    assert (samples["pairlock_pairs_total",], samples["pairlock_dropped_total", HOSTILE]) == (6000, 7)
    with pytest.raises(InputError, match=r"monitor\.prometheus: cannot listen"):
        async with metrics_listeners(Address("127.0.0.1", port)):
            pass


def test_the_manual_lists_exactly_the_metrics_of_the_code():
    manual = (Path(__file__).parents[3] / "docs" / "operations.md").read_text()
    listed = set(re.findall(r"`(pairlock_\w+)", "\n".join(re.findall(r"^\| `pairlock_.*", manual, re.M))))
    families = metric_families(Bench().status())
    assert listed == {family.name + "_total" * (family.type == "counter") for family in families}


@pytest.mark.parametrize(("width", "height"), [(80, 24), (200, 60), (40, 24)])
@pytest.mark.parametrize("steps", [0, 100])
def test_the_panel_fits_the_terminal_and_keeps_text_as_text(width, height, steps):
    console = Console(file=io.StringIO(), width=width, height=height, color_system=None)
    console.print(StatusPanel(Bench().track(steps).status()))
    screen = console.file.getvalue()
    assert len(screen.splitlines()) < height
    assert "[red]" in screen and "\x1b" not in screen
    assert ("█" in screen) == (steps > 0 and width >= 80)


def test_the_plain_page_gives_figures_with_their_uncertainty():
    page = status_page(Bench().track(30).status())
    for expected in (
        "-5.661 888 200 ms ± 12 ps",
        "+100.000000 ± 0.000020 ppm",
        "round trip 2 ms",
        "source 25%",
    ):
        assert expected in page
    assert "\nforged" not in page


def test_a_log_record_is_one_line_in_either_form():
    record = logging.makeLogRecord(
        {"msg": "%s", "args": (HOSTILE,), "levelname": "INFO", "fields": {"pairs": 3}}
    )
    assert TextFormatter().format(record).isprintable()
    line = json.loads(JsonFormatter().format(record))
    assert (line["message"], line["level"], line["pairs"]) == (HOSTILE, "info", 3)


def test_progress_in_a_pipe_is_a_few_plain_lines(capsys, monkeypatch):
    now_s = 0.0
    monkeypatch.setattr(progress.time, "monotonic", lambda: now_s)
    with progress.Progress("Searching") as shown:
        for now_s in np.arange(0, 5, 0.25):
            shown.update("[wide]", now_s / 5)
        shown.line("done")
    assert tuple(capsys.readouterr()) == ("", "Searching: [wide] (40%)\nSearching: [wide] (80%)\ndone\n")
