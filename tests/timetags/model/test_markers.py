"""Pulses on the PPS input are markers, and no events."""

import numpy as np
import pytest

from pairlock.common.errors import InputError
from pairlock.timetags.options import ReadOptions
from pairlock.timetags.recording import open_recording
from tests.timetags import samples
from tests.timetags.samples import SECOND, SELF_DESCRIBING, Events, light, ptu_file, read, words


@pytest.mark.parametrize("name", SELF_DESCRIBING)
@pytest.mark.parametrize("channels", [None, (1, 2)])
def test_the_pps_input_of_each_format(name, channels):
    times, detectors = light(300)
    data = SELF_DESCRIBING[name](times, detectors)
    events = read(data, pps_channel=3, channels=channels, pieces=(777,), live=True)
    is_photon = np.isin(detectors, channels or (1, 2, 4))
    assert events.equal(times[is_photon], detectors[is_photon])
    assert events.markers == times[detectors == 3].tolist() and events.counts.markers == len(events.markers)


def test_a_pulse_and_a_photon_in_one_word_are_both_kept():
    events = read(
        words([1000, 2000, 3000], flags=np.array([0b0001, 0b0011, 0b0010])).tobytes(), pps_channel=1
    )
    assert events.markers == [1000, 2000] and events.equal([2000, 3000], [2, 2])


@pytest.mark.parametrize(
    ("record_type", "records"),
    [
        (0x00010203, [5, 0xF0000021, 0xF0000032, 0xF0000046, 90]),
        (0x00010207, [5, 0x82000020, 0x84000030, 0x8C000040, 90]),
    ],
)
def test_picoquant_marker_inputs_are_channels_101_to_104(record_type, records):
    events = read(ptu_file(records, record_type), pps_channel=102)
    assert (events.times, events.markers, events.counts.dummies) == ([5, 90], [0x30, 0x40], 1)


def test_a_qutools_marker():
    events = read(samples.qutools([10, 20, 30, 40], [0, 104, 101, 7]), pps_channel=101)
    assert (events.times, events.markers) == ([10, 40], [30])


def test_pulses_before_the_first_photon_and_in_a_file_of_their_own(tmp_path):
    times, _ = light(2000, per_s=500)
    pulses = np.arange(1, 13) * SECOND
    for channel, own in (1, times), (4, pulses):
        (tmp_path / f"run_ch{channel}.npy").write_bytes(samples.saved(own.astype("m8[ps]")))
    recording = open_recording(tmp_path, ReadOptions(channels=(1,), pps_channel=4))
    for _ in range(2):
        events = Events(recording)
        assert events.equal(times, [1] * 2000) and events.markers == pulses.tolist()


def test_a_pps_input_without_pulses_gets_a_warning(tmp_path):
    (tmp_path / "run").write_bytes(samples.text(*light(50)))
    recording = open_recording(tmp_path / "run", ReadOptions(pps_channel=9))
    assert len(Events(recording).times) == 50
    assert "no pulse on channel 9, the --pps-channel" in recording.take_warnings()[0]


def test_the_pps_input_cannot_be_the_only_detector():
    with pytest.raises(InputError, match="both the PPS input and the only detector"):
        ReadOptions(channels=(2,), pps_channel=2)
