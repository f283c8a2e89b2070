import attrs
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from pairlock.report import SinglesHistory, style
from pairlock.report.search import search_figure
from pairlock.simulation import Blockage, Experiment, Simulation, Site
from tests.report.samples import NOISE, SEVERAL_PEAKS, WIDE_PASS

S = 10**12
FAR_APART = attrs.evolve(SEVERAL_PEAKS, offset_ps=-(2**62), sigma_frequency=1e-16, warnings=("W" * 400,))


def drawn(outcome, passes=(WIDE_PASS,)):
    singles = {"a": (np.arange(5.0), np.full(5, 2e4)), "b": (np.empty(0), np.empty(0))}
    with style.styled():
        figure = search_figure(outcome, passes, singles)
        FigureCanvasAgg(figure).draw()
    return figure


def titles(figure):
    return [axes.get_title("left") for axes in figure.axes]


@pytest.mark.parametrize("outcome", [NOISE, FAR_APART])
def test_no_text_is_cut_off(outcome):
    figure = drawn(outcome)
    top = figure.subfigs[0]
    for box, frame in [(text.get_window_extent(), top.bbox) for text in top.texts] + [
        (axes.get_tightbbox(), figure.bbox) for axes in figure.axes
    ]:
        assert frame.x0 <= box.x0 < box.x1 <= frame.x1
        assert frame.y0 <= box.y0 < box.y1 <= frame.y1


def test_noise_is_not_drawn_as_a_peak_but_a_comb_is_shown_as_one():
    assert titles(drawn(NOISE)) == ["Clicks at each site", "What was searched"]
    assert (
        "Periodic light: such a peak comes every 10 ns"
        in titles(drawn(attrs.evolve(NOISE, period_ps=1e4)))[1]
    )


def test_every_peak_of_a_lock_is_drawn():
    assert titles(drawn(SEVERAL_PEAKS, ())) == [
        "-5.00 ns, 1,250/s",
        "0 ns, 2,500/s",
        "+100.00000 us, 1,250/s",
    ]


def test_the_deepest_pass_of_each_region_is_shown_however_many_follow_it():
    deep = attrs.evolve(WIDE_PASS, data_ps=60 * S, weakest_pairs_per_s=12.0)
    shallow = [attrs.evolve(WIDE_PASS, data_ps=n * S) for n in range(1, 30)]
    elsewhere = attrs.evolve(WIDE_PASS, offset_ps=54_002_134 * 10**9, weakest_pairs_per_s=99_000.0)
    axes = drawn(NOISE, [elsewhere, deep, *shallow]).axes[-1]
    assert [text.get_text() for text in axes.texts[:3]] == ["99,000/s", "12/s", "9,000/s"]
    assert "offset 54002.13 s ± 500 ms" in axes.get_yticklabels()[0].get_text()


@pytest.mark.parametrize("block_ps", [S // 100, 10 * S])
def test_the_rates_of_a_recording_show_a_blocked_beam(block_ps):
    bob = Site(dark_per_s=10_000, blocked=(Blockage(at_ps=2 * S, duration_ps=S),))
    history = SinglesHistory()
    simulation = Simulation(Experiment(duration_ps=4 * S, start_ps=2**62, bob=bob))
    clicks = sum(
        block.times_ps.size for block in history.watch("b", simulation.blocks("b", block_ps=block_ps))
    )
    seconds, per_s = history.curve("b")
    assert clicks == pytest.approx(160_000, rel=0.01)
    assert seconds[-1] == pytest.approx(4, abs=0.05)
    assert per_s[seconds < 1.9] == pytest.approx(50_000, rel=0.2)
    assert per_s[np.abs(seconds - 2.5) < 0.4] == pytest.approx(10_000, rel=0.4)
    assert history.curve("a")[0].size == 0
