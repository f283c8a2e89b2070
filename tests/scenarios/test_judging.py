"""A scenario is worth only as much as its ability to fail."""

import json
import shutil
from functools import partial

import attrs
import numpy as np
import pytest

from pairlock.scenarios import Cut, Expectations, Faults, Kill, load_scenario
from pairlock.scenarios.expectations import check_all
from pairlock.scenarios.judge import measure
from pairlock.scenarios.stage import perform
from pairlock.scenarios.virtual_time import run_virtually
from pairlock.simulation import Simulation
from tests.scenarios.samples import S, quick

BOUNDS = [field.name for field in attrs.fields(Expectations) if field.name.startswith(("min_", "max_"))]


class Run:
    def __init__(self, folder, scenario):
        self.folder, self.truth = folder, Simulation(scenario.experiment, 1)
        self.performance = run_virtually(partial(perform, scenario, self.truth, folder, None), 1)
        self.measured = measure(self.performance, self.truth, folder)
        self.log = self.performance.transcript.lines

    def with_bobs_pairs(self, doctor, tmp_path):
        folder = shutil.copytree(self.folder, tmp_path / "copy")
        paths = sorted((folder / "bob/pairs").iterdir())
        pairs = doctor(np.concatenate([np.load(path) for path in paths]))
        for path, part in zip(paths, np.array_split(pairs, len(paths)), strict=True):
            np.save(path, part)
        return measure(self.performance, self.truth, folder)

    def with_bobs_file(self, name, doctor, tmp_path):
        folder = shutil.copytree(self.folder, tmp_path / "copy")
        path = folder / "bob" / name
        path.write_text(doctor(path.read_text()))
        return measure(self.performance, self.truth, folder)

    def against_a_clock(self, **changes):
        experiment = self.truth.experiment
        bob = attrs.evolve(experiment.bob, clock=attrs.evolve(experiment.bob.clock, **changes))
        return measure(self.performance, Simulation(attrs.evolve(experiment, bob=bob), 1), self.folder)

    def failures(self, expect, measured=None):
        return [
            check.name for check in check_all(expect, measured or self.measured, self.log) if not check.passed
        ]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("run"), quick(faults=Faults(cut=(Cut(at_ps=S),))))


@pytest.fixture(scope="module")
def two_way(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("run"), load_scenario("two-way", {"duration": "3s"}))


def test_every_bound_holds_at_the_measured_value_and_fails_past_it_or_without_one(run):
    for bound in BOUNDS:
        name = bound[4:]
        value = getattr(run.measured, name) or 0
        measured = attrs.evolve(run.measured, **{name: value})
        expect = Expectations(**{bound: value})
        past = np.nextafter(value, np.inf if bound.startswith("max") else -np.inf)
        assert run.failures(expect, measured) == []
        for wrong in (past, None):
            assert run.failures(expect, attrs.evolve(run.measured, **{name: wrong})) == [
                name.removesuffix("_ps")
            ]


def test_endings_and_logs_can_fail(run):
    assert run.failures(Expectations(alice_logs=("SHIPS its times",), bob_logs=("track",))) == []
    expect = Expectations(alice_ends="no-lock", bob_logs=("ships its times",))
    assert run.failures(expect) == ["alice_ends", "bob_logs"]


def test_a_lost_block_shows(run, tmp_path):
    measured = run.with_bobs_pairs(lambda pairs: np.delete(pairs, slice(1000, 1400)), tmp_path)
    assert 398 <= measured.missed_in_a_row <= 410
    assert measured.pair_share == pytest.approx(run.measured.pair_share - 0.1, abs=0.01)
    assert measured.unmatched_pairs == run.measured.pairs - 1000


def test_a_missing_last_pair_shows(run, tmp_path):
    assert run.with_bobs_pairs(lambda pairs: pairs[:-1], tmp_path).unmatched_pairs == 1


def test_a_block_that_was_sent_again_shows(run, tmp_path):
    measured = run.with_bobs_pairs(lambda pairs: np.concatenate((pairs[:900], pairs[800:])), tmp_path)
    assert measured.doubled_pairs == 100


def test_wrong_partners_show(run, tmp_path):
    def shift(pairs):
        pairs["index_b"][-1000:] += 1
        return pairs

    measured = run.with_bobs_pairs(shift, tmp_path)
    assert measured.false_pair_share == pytest.approx(1000 / measured.pairs, abs=0.002)
    assert measured.unmatched_pairs == 1000


def test_a_click_in_two_pairs_shows(run, tmp_path):
    def reuse(pairs):
        pairs["index_b"][501] = pairs["index_b"][500]
        return pairs

    assert run.with_bobs_pairs(reuse, tmp_path).doubled_pairs == 1


def test_a_wrong_clock_shows(run):
    clock = run.truth.experiment.bob.clock
    late = run.against_a_clock(offset_ps=clock.offset_ps + 5000)
    errors_ps = [late.clock_error_ps, late.peak_clock_error_ps, late.lock_offset_error_ps]
    assert errors_ps == pytest.approx([5000] * 3, abs=150)
    assert late.error_over_sigma > 50
    fast = run.against_a_clock(frequency=clock.frequency + 1e-7)
    assert [fast.frequency_error, fast.lock_frequency_error] == pytest.approx([1e-7] * 2, rel=0.05)


def test_pairs_with_the_wrong_peak_show(two_way, tmp_path):
    def flatten(pairs):
        pairs["peak_ps"] = 0
        return pairs

    measured = two_way.with_bobs_pairs(flatten, tmp_path)
    assert (two_way.measured.peaks, two_way.measured.wrong_peak_share) == (2, 0)
    assert measured.wrong_peak_share == pytest.approx(0.4, abs=0.02)
    assert measured.unmatched_pairs == pytest.approx(0.4 * measured.pairs, rel=0.05)


def shifted(text, column, first_row, shift):
    header, *lines = text.splitlines()
    rows, place = [line.split(",") for line in lines], header.split(",").index(column)
    for row in rows[first_row:]:
        row[place] = str(round(float(row[place]) + shift(float(row[-3]))))
    return "\n".join([header, *map(",".join, rows), ""])


def test_an_offset_that_moves_to_the_other_peak_shows(two_way, tmp_path):
    def hop(text):
        return shifted(text, "offset_ps", 40, lambda path_delay_ps: -2 * path_delay_ps)

    measured = two_way.with_bobs_file("clock.csv", hop, tmp_path)
    assert (two_way.measured.offset_hops, measured.offset_hops) == (0, 1)
    assert measured.clock_error_ps < 100


@pytest.mark.parametrize("name", ["clock_offset", "path_delay"])
def test_wrong_two_way_columns_show(two_way, tmp_path, name):
    measured = two_way.with_bobs_file(
        "clock.csv", lambda text: shifted(text, f"{name}_ps", 0, lambda _: 700), tmp_path
    )
    assert getattr(two_way.measured, f"{name}_error_ps") < 60
    assert getattr(measured, f"{name}_error_ps") == pytest.approx(700 / 2**0.5, abs=60)


def test_an_agreement_that_claims_too_much_or_too_little_shows(tmp_path):
    run = Run(
        tmp_path / "run", quick(9, faults=Faults(kill=(Kill(at_ps=7 * S, node="alice", down_for_ps=0),)))
    )
    assert (run.measured.sessions, run.measured.agreed_share, run.measured.unmatched_pairs) == (2, 1, 0)

    def claiming(agreed, place):
        def doctor(text):
            return json.dumps(json.loads(text) | {"agreed": agreed})

        return run.with_bobs_file("sessions/0000000000.json", doctor, tmp_path / place)

    assert claiming([[0, 10**9]], "all").unmatched_pairs > 1000
    assert claiming(None, "none").agreed_share < 0.5
