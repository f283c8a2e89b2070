import base64
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import allantools
import attrs
import numpy as np
import pytest
from click.testing import CliRunner

import pairlock.report
from pairlock.cli.report import command
from pairlock.common.errors import InputError, PairlockError
from pairlock.report import plot_search
from pairlock.report import session as sessions
from pairlock.report.page import render_page
from pairlock.report.session import read_session
from pairlock.report.stability import measure_stability
from pairlock.report.verdict import judge
from pairlock.report.wording import format_frequency, format_offset
from pairlock.runfolder.layout import CLOCK_COLUMNS
from pairlock.runfolder.reader import RunFolder
from pairlock.runfolder.records import pair_records
from pairlock.runfolder.writer import RunWriter
from pairlock.sync.results import Locked, Searched, StateChanged
from pairlock.sync.search.outcome import Refusal
from pairlock.sync.states import State
from tests.report.samples import write_dark_run, write_run_with_peaks
from tests.runfolder.samples import LOCK, PASS, ROW_PS, pairs, row

HOSTILE = "<script>alert(1)</script> $x^$"
VERSION_1 = Path(__file__).parents[1] / "runfolder" / "version-1"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    @property
    def images(self):
        sources = {image["alt"]: image["src"] for tag, image in self.tags if tag == "img"}
        prefix = "data:image/svg+xml;base64,"
        return {
            name: base64.b64decode(source.removeprefix(prefix)).decode() for name, source in sources.items()
        }


def write_run_with_an_outage(folder):
    with RunWriter.create(folder) as writer:
        writer.write(Locked(lock=LOCK))
        for state, first, stop in (
            (State.TRACK, 0, 101),
            (State.HOLDOVER, 101, 124),
            (State.TRACK, 124, 150),
        ):
            writer.write(StateChanged(state=state, reason=HOSTILE, t_a_ps=first * ROW_PS))
            for number in range(first, stop):
                writer.write(row(number, state, noise_ps=number * 37 % 11))
        writer.write_pairs(pairs(0, 20_000))


def test_the_page_is_complete_self_contained_and_keeps_text_as_text(tmp_path):
    folder = tmp_path / "<b>run"
    write_run_with_an_outage(folder)
    assert CliRunner().invoke(command, [str(folder)]).exit_code == 0
    page = Page((folder / "report.html").read_text())
    for expected in ("lost the pairs once, tracking again", "5 s of 5.96 s", "20,000", HOSTILE, "<b>run"):
        assert expected in page.text
    assert not {"script", "b", "link", "a"} & {tag for tag, _ in page.tags}
    assert list(page.images) == [
        "States",
        "The peak that gave the lock",
        "Coincidence histogram",
        "Pair residuals",
        "Offset and frequency",
        "Rates",
        "Allan and time deviation",
    ]
    for svg in page.images.values():
        assert ElementTree.fromstring(svg).tag.endswith("svg")


def test_a_run_without_a_lock_says_why(tmp_path):
    with RunWriter.create(tmp_path) as writer:
        writer.write(Searched(rung=attrs.evolve(PASS, weakest_pairs_per_s=float("inf"))))
        writer.write(Refusal(reason="a comb with a period of 12.5 ns", period_ps=12_500, peak=LOCK.peak))
    page = Page(render_page(RunFolder(tmp_path)))
    assert re.search(r"No lock.*A comb with a period of 12.5 ns", page.text)
    assert list(page.images) == ["Rates", "What was searched", "Periodic light"]


def test_a_run_without_a_lock_shows_its_rates_and_no_noise(tmp_path):
    write_dark_run(tmp_path)
    images = Page(render_page(RunFolder(tmp_path))).images
    assert list(images) == ["Rates", "What was searched"]
    assert "Alice, 50,000/s on average" in images["Rates"]
    assert "Bob, 300/s on average" in images["Rates"]
    assert "60 s of data, offset 7 s ± 500 ms, frequency ± 250 ppm" in images["What was searched"]


@pytest.mark.parametrize(("t_a_ps", "new_session"), [(None, False), (None, True), (5, True), (10**18, True)])
def test_the_end_of_a_session_does_not_hide_its_tracking(tmp_path, t_a_ps, new_session):
    between = StateChanged(
        state=State.COARSE_OFFSET,
        reason="the peer has restarted; waiting",
        t_a_ps=t_a_ps,
        new_session=new_session,
    )
    with RunWriter.resume(tmp_path, side="b") as writer:
        writer.begin_session(0, "")
        writer.write(attrs.evolve(between, reason="a session begins"))
        writer.write(StateChanged(state=State.REFINE, reason="", t_a_ps=100 * ROW_PS))
        writer.write(StateChanged(state=State.TRACK, reason="", t_a_ps=110 * ROW_PS))
        for number in range(100, 201):
            writer.write(row(number))
        writer.write(between)
    session = read_session(RunFolder(tmp_path), None)
    assert [(state, start // ROW_PS, stop // ROW_PS) for state, start, stop in session.state_spans()] == [
        (State.COARSE_OFFSET, 100, 110),
        (State.REFINE, 110, 110),
        (State.TRACK, 110, 200),
        (State.COARSE_OFFSET, 200, 200),
    ]
    assert "The session ended because the peer has restarted." in judge(session).remarks


def test_every_peak_is_shown_once_with_two_way_and_the_table_of_delays(tmp_path):
    write_run_with_peaks(tmp_path)
    page = Page(render_page(RunFolder(tmp_path)))
    for expected in (
        "3 peaks",
        "-5.01 ns5,00025.0%",
        "+100.00000 us to +100.00990 us5,00025.0%",
        "Clock offset, free of the path-5.131 888 200 ms ± 20 ps",
        "Path delay, one way50.004 950 us ± 15 ps",
        "Alice's 2+106.00 ns ± 12 ps (900)too few pairs",
        "B's input 1 clicks twice.",
    ):
        assert expected in page.text
    for figure in ("Coincidence histograms", "Peaks over time"):
        assert "-5.01 ns" in page.images[figure]
    assert "+100.00000 us, 1,250/s" in page.images["The peaks at the first lock"]
    assert "path delay less" in page.images["Clock offset and path delay"]


def test_a_folder_of_version_1_is_reported_by_session():
    folder = RunFolder(VERSION_1)
    assert "This is session 1" in Page(render_page(folder)).text
    first = read_session(folder, 0)
    assert (first.pairs, first.locks, first.lock, judge(first).tone) == (2, 1, LOCK, "good")
    with pytest.raises(InputError, match="has no session 7; it has 0, 1"):
        read_session(folder, 7)


def test_delays_are_learned_from_pairs_that_came_without_a_table(tmp_path):
    rng = np.random.default_rng(1)
    detector_a, detector_b = rng.integers(1, 3, (2, 8000))
    index, residual_ps = np.arange(8000), rng.normal(600 * detector_b - 200 * detector_a - 600, 300)
    with RunWriter.create(tmp_path) as writer:
        writer.write(row(0))
        writer.write_pairs(
            pair_records(
                index_a=index,
                index_b=index,
                t_a_ps=index,
                residual_ps=residual_ps,
                detector_a=detector_a,
                detector_b=detector_b,
            )
        )
    table = read_session(RunFolder(tmp_path), None).delay_table
    delays_ps = {(cell.detector_a, cell.detector_b): cell.delay_ps for cell in table}
    assert delays_ps == pytest.approx({(1, 1): -200, (1, 2): 400, (2, 1): -400, (2, 2): 200}, abs=40)


def test_a_long_run_is_sampled_evenly(tmp_path, monkeypatch):
    monkeypatch.setattr(sessions, "MAX_ROWS", 100)
    monkeypatch.setattr(sessions, "MAX_PAIRS", 100)
    with RunWriter.resume(tmp_path, side="b", max_bytes=10**6, pair_file_s=0) as writer:
        for number in range(3000):
            clock = row(number)
            writer.write(clock)
            t_b_ps = [clock.t_a_ps + clock.offset_ps]
            writer.write_pairs(pair_records(index_a=[0], index_b=[0], t_b_ps=t_b_ps, residual_ps=[0]))
            if number % 700 == 0:
                writer.flush(number)
    session = read_session(RunFolder(tmp_path), None)
    assert (session.clock["t_a_ps"] // ROW_PS).tolist() == [*range(0, 3000, 32), 2999]
    assert session.pair_t_a_ps.tolist() == list(range(0, 3000 * ROW_PS, 30 * ROW_PS))
    assert session.pairs == 3000


def test_deviations_match_white_frequency_noise_and_ignore_a_step_after_an_outage():
    step_s, allan_at_1_s = 0.04, 1e-9
    frequency = 1e-4 + np.random.default_rng(1).normal(0, allan_at_1_s / step_s**0.5, 30_000)
    clock = np.zeros(frequency.size, CLOCK_COLUMNS)
    clock["t_a_ps"] = 2**61 + np.arange(clock.size) * ROW_PS
    clock["offset_ps"] = np.cumsum(frequency) * ROW_PS
    clock["state"] = "track"
    clock["state"][25_000:25_010] = "holdover"
    clock["offset_ps"][25_005:] += 10**9
    stability = measure_stability(clock)
    assert stability.span_s == pytest.approx(1000, abs=0.1)
    tau_s = stability.allan.tau_s
    middle = (tau_s > 0.3) & (tau_s < 3)
    assert stability.allan.value[middle] == pytest.approx(allan_at_1_s / tau_s[middle] ** 0.5, rel=0.1, abs=0)
    assert stability.time_s.value[middle] == pytest.approx(
        allan_at_1_s * (tau_s[middle] / 6) ** 0.5, rel=0.1, abs=0
    )


def test_deviations_equal_those_of_allantools():
    clock = np.zeros(999, CLOCK_COLUMNS)
    clock["t_a_ps"], clock["state"] = np.arange(clock.size) * ROW_PS, "track"
    walk, white = np.random.default_rng(2).normal(0, 300, (2, clock.size))
    clock["offset_ps"] = np.cumsum(np.cumsum(walk / 30)) + white
    stability = measure_stability(clock)
    for ours, theirs in ((stability.allan, allantools.oadev), (stability.time_s, allantools.tdev)):
        tau_s, value, *_ = theirs(clock["offset_ps"] / 1e12, rate=25, data_type="phase", taus=ours.tau_s)
        assert ours.tau_s == pytest.approx(tau_s)
        assert ours.value == pytest.approx(value, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("outcome", "rungs", "words"),
    [(LOCK, [], "Locked on 200 ms"), (Refusal(reason="too dark $x^$"), [PASS], "too dark $x^$")],
)
def test_a_search_is_drawn_whether_or_not_it_locked(tmp_path, outcome, rungs, words):
    plot_search(outcome, rungs, tmp_path / "search.svg")
    assert words in (tmp_path / "search.svg").read_text()


def test_a_missing_extra_and_an_unknown_kind_of_file_are_named(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"must end in one of \.png"):
        plot_search(LOCK, [], tmp_path / "recording.a1")
    monkeypatch.setattr(pairlock.report, "find_spec", lambda name: None)
    with pytest.raises(PairlockError, match="needs the plot extra"):
        plot_search(LOCK, [], tmp_path / "search.png")


def test_estimates_keep_the_digits_that_their_uncertainty_supports():
    assert format_offset(-(2**62) - 1, 25.0) == "-4611686.018 427 387 905 s ± 25 ps"
    assert format_offset(120, None) == "+0.120 ns"
    assert format_frequency(-1.652976e-4, 9e-11) == "-165.297600 ± 0.000090 ppm"
