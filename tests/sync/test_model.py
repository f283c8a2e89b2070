import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pairlock import ClockModel, InputError
from tests.support.tracked_links import S

DAYS_100_PS = 100 * 86400 * S
SAVED = json.loads((Path(__file__).parent / "clock-model-v1.json").read_text())
quick = settings(derandomize=True, deadline=None, max_examples=80, database=None)
instants = st.integers(0, DAYS_100_PS)
frequencies = st.floats(-250e-6, 250e-6)


@quick
@given(instants, st.integers(-S, S), frequencies, instants)
def test_conversions_are_good_to_a_picosecond_over_100_days(t_ref_ps, offset_ps, frequency, t_a_ps):
    model = ClockModel(t_ref_ps=t_ref_ps, offset_ps=offset_ps, frequency=frequency)
    t_b_ps = model.a_to_b(t_a_ps)
    assert abs(t_b_ps - (t_a_ps + offset_ps + Fraction(frequency) * (t_a_ps - t_ref_ps))) <= 1
    assert abs(model.b_to_a(t_b_ps) - t_a_ps) <= 1
    assert model.a_to_b(np.array([t_a_ps])).tolist() == [t_b_ps]


@quick
@given(frequencies, st.floats(-1e-6, 1e-6), st.one_of(instants, st.integers(0, 200 * S)))
def test_a_drifting_model_is_invertible_and_never_runs_backwards(frequency, drift_per_s, start_ps):
    model = ClockModel(t_ref_ps=0, offset_ps=5, frequency=frequency, drift_per_s=drift_per_s)
    times_ps = start_ps + np.cumsum(np.r_[np.ones(3000, np.int64), np.full(20, 10 * S)])
    assert np.all(np.diff(model.a_to_b(times_ps)) >= 0) and np.all(np.diff(model.b_to_a(times_ps)) >= 0)
    assert np.abs(model.b_to_a(model.a_to_b(times_ps)) - times_ps).max() <= 2


def test_a_version_1_model_opens_and_is_written_the_same():
    model = ClockModel.from_dict(SAVED)
    assert model.to_dict() == SAVED
    assert model.offset_at(3 * S) == -5_777_888_200 - 330_595_200 + 600
    assert model.sigma_ps() == 25
    assert model.sigma_ps(11 * S) == pytest.approx((625 + 8100e2 + 1e8 / 4 + 3e9 / 3 + 1e5 / 20) ** 0.5)
    assert model.sigma_ps(-9 * S) == pytest.approx(model.sigma_ps(11 * S))


def test_a_newer_model_is_refused():
    with pytest.raises(InputError, match="version 2"):
        ClockModel.from_dict(SAVED | {"format_version": 2})


@pytest.mark.parametrize("key", SAVED)
@pytest.mark.parametrize("junk", [None, "1", True, float("nan"), 10**400, [1, 2], [[[]]] * 3, {}])
def test_a_damaged_model_is_refused_by_its_key(key, junk):
    with pytest.raises(InputError, match=key.replace("_", ".")):
        ClockModel.from_dict(SAVED | {key: junk})


def test_float_times_are_refused():
    with pytest.raises(InputError, match="integer picoseconds"):
        ClockModel.from_dict(SAVED).a_to_b(np.array([1.5]))
