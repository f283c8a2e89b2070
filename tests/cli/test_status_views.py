import io

import numpy as np
import pytest
from rich.console import Console

from pairlock.actors.reports import JournalReport, LinkReport, ReaderReport, SynchronizerReport
from pairlock.cli import progress
from pairlock.cli.status_text import status_page
from pairlock.cli.status_view import StatusPanel
from pairlock.sync.search.outcome import TwoWay
from tests.node.monitoring.bench import Bench

LINKS = {
    "starting": lambda: Bench().fold(ReaderReport(), LinkReport()),
    "searching": lambda: Bench().fold(after_s=9).search(200).search(50, share_done=0.5),
    "one peak": lambda: Bench().track(100),
    "three peaks": lambda: Bench().track(100, delays_ps=(-9000, 0, 9000)),
    "many peaks": lambda: Bench().track(100, delays_ps=range(0, 64_000, 1000)),
}


def screen_of(status, width=80, height=24, encoding="utf-8"):
    file = io.TextIOWrapper(io.BytesIO(), encoding)
    Console(file=file, width=width, height=height, color_system=None).print(StatusPanel(status))
    return file.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(("width", "height"), [(80, 24), (200, 60), (40, 24)])
@pytest.mark.parametrize("link", LINKS)
def test_the_panel_fits_the_terminal_and_keeps_text_as_text(width, height, link):
    screen = screen_of(LINKS[link]().status(), width, height)
    assert len(screen.splitlines()) < height
    assert "[red]" in screen and "\x1b" not in screen
    assert ("█" in screen) == (link != "starting" and width >= 80)


def test_without_a_lock_the_panel_has_what_aligning_a_beam_needs():
    screen = screen_of(LINKS["searching"]().status(), width=100, encoding="cp1252")
    for expected in (
        "Alice 50,000/s, Bob 60,000/s",
        "1: 37,500/s, 2: 12,500/s",
        "100 ms of data, offsets 1 s ± 500 ms, frequencies ± 250 ppm",
        "pairs at 200/s would have been found (0 s ago)",
        "Bob's singles",
        "###",
    ):
        assert expected in screen


def test_every_peak_is_drawn_and_listed():
    status = LINKS["three peaks"]().status()
    *_, lowest, axis, _ = screen_of(status).splitlines()
    assert axis.split()[1:7] == ["-9", "ns", "0", "ps", "+9", "ns"]
    assert sum("█" in hill for hill in lowest[:50].split()) == 3
    assert status_page(LINKS["many peaks"]().status()).count(" FWHM") == 64


def test_the_plain_page_gives_figures_with_their_uncertainty():
    two_way = TwoWay(clock_offset_ps=77, sigma_clock_offset_ps=3, path_delay_ps=9000, sigma_path_delay_ps=4)
    bench = Bench().track(30, two_way=two_way)
    page = status_page(bench.status())
    for expected in (
        "-5.661 888 200 ms ± 12 ps",
        "+100.000000 ± 0.000020 ppm",
        "+0.077 ns ± 3 ps without the path",
        "9.000 ns ± 4 ps one way",
        "round trip 2 ms",
        "source 25%",
    ):
        assert expected in page
    assert "\nforged" not in page
    assert "(as of 1 min 15 s ago)" in status_page(bench.fold(after_s=75.5).status())


def test_a_buffer_that_fills_in_the_dark_is_not_shown_as_a_fault():
    full = SynchronizerReport(buffer_fill=1.0), JournalReport(dropped={"events_a_buffer_full": 9})
    page = status_page(Bench().light(0, 0).fold(*full).status())
    assert "dropped    nothing" in page and "100%" not in page and "no light at Alice" in page


def test_progress_in_a_pipe_is_a_few_plain_lines(capsys, monkeypatch):
    now_s = 0.0
    monkeypatch.setattr(progress.time, "monotonic", lambda: now_s)
    with progress.Progress("Searching") as shown:
        for now_s in np.arange(0, 5, 0.25):
            shown.update("[wide]", now_s / 5)
        shown.line("done")
    assert tuple(capsys.readouterr()) == ("", "Searching: [wide] (40%)\nSearching: [wide] (80%)\ndone\n")
