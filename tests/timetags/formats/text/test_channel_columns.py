"""Channels that have names, and tables with a column for each channel."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pairlock.common.errors import InputError
from tests.timetags.samples import light, read, saved

TIMES, DETECTORS = light(600, step_ps=1)


def rows(header, row, names):
    cells = zip(TIMES.tolist(), DETECTORS.tolist(), strict=True)
    return (
        header + "".join(row.format(ps=ps, name=names[number - 1]) + "\n" for ps, number in cells)
    ).encode()


def wide(header, pad="", separator=",", detectors=DETECTORS, count=4, cell=str, ragged=False):
    columns = [TIMES[detectors == number].tolist() for number in range(1, count + 1)]
    lines = [
        separator.join(cell(column[k]) if k < len(column) else pad for column in columns)
        for k in range(max(map(len, columns)))
    ]
    return (header + "".join(f"{line.rstrip(separator * ragged)}\n" for line in lines)).encode()


@pytest.mark.parametrize(
    ("names", "numbers"),
    [
        ("HVDA", [8, 22, 4, 1]),
        ("abcd", [1, 2, 3, 4]),
        (["H", "V", "+45", "-45"], [8, 22, 45, 200]),
        (["Alice_H", "Alice_V", "Bob_H", "Bob_V"], [31, 32, 33, 34]),
        (["C1", "C2", "D1", "D2"], [1, 2, 31, 32]),
        (["1", "2", "A", "B"], [1, 2, 31, 32]),
    ],
)
@pytest.mark.parametrize(
    ("header", "row"),
    [("time_ps,detector\n", "{ps},{name}"), ("", "{name}\t{ps}"), ("t;pol;note\n", '{ps};"{name}";')],
)
def test_named_channels_stay_apart(names, numbers, header, row):
    events = read(rows(header, row, names), unit="ps", pieces=(999,), live=True)
    assert events.equal(TIMES, np.take(numbers, DETECTORS - 1))
    assert "given numbers" in events.warnings[0]


def test_a_name_that_first_comes_late_and_a_selection():
    data = rows("time_ps,channel\n", "{ps},{name}", "HHHH") + f"{TIMES[-1] + 5},V\n".encode()
    assert read(data).detectors[-2:] == [8, 22]
    assert read(data, channels=(22,)).times == [TIMES[-1] + 5]


def test_a_bad_first_row_is_not_taken_for_a_title():
    with pytest.raises(InputError, match="line 2: the time 'NaN' is not a number"):
        read(rows("time_ps,channel\nNaN,H\n", "{ps},{name}", "HVDA"))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("0,1\n", "{ps},{name}"),
        ("", "({name}, {ps})"),
        ("", "[{ps} {name}]"),
        ("TagType,Channel,Timestamp\n", "0,{name},{ps}"),
        ("ev chn       time/ps\n\n", "CH  {name} {ps:14d}\nMK  1 {ps:14d}"),
        ("", "CHN {name} {ps}\n7 OFL *  1\n8 MAR 2 {ps}"),
    ],
)
def test_what_acquisition_scripts_print(header, row):
    events = read(rows(header, row, "1234"), unit="ps")
    assert events.equal(TIMES, DETECTORS) and not events.warnings and not events.assumptions


def test_a_first_click_at_time_zero_is_no_header():
    data = "".join(f"{ps},1\n" for ps in TIMES - TIMES[0]).encode()
    assert read(data, unit="ps").times == (TIMES - TIMES[0]).tolist()


def test_a_second_column_that_could_tell_detectors_apart_is_mentioned():
    data = rows("time_ps,basis,bit\n", "{ps},{name}", ["Z,0", "Z,1", "X,0", "X,1"])
    assert "('basis') is assumed not to tell detectors apart" in read(data).assumptions[0]


def test_a_column_of_words_is_said_to_be_taken_for_the_channels():
    data = rows("time_ps,edge\n", "{ps},{name}", ["rising", "falling"] * 2)
    assert "--channel-column" in read(data).assumptions[0]
    assert read(data, channel_column="none").equal(TIMES, [1] * 600)


@pytest.mark.parametrize("kind", ["U1", "S3"])
def test_letters_in_an_npy_record(kind):
    letters = np.array(list("HVDA"), kind)[DETECTORS - 1]
    data = saved(np.rec.fromarrays([TIMES, letters], names="time_ps,detector"))
    assert read(data).equal(TIMES, np.take([8, 22, 4, 1], DETECTORS - 1))


HEADER = "ch1 (ps),ch2 (ps),ch3 (ps),ch4 (ps)\n"
WIDE_FORMS = {
    "empty": wide(HEADER),
    "NaN": wide(HEADER, "NaN"),
    "zeros": wide(HEADER, "0"),
    "minus one": wide(HEADER, "-1"),
    "spreadsheet": wide(HEADER, "#N/A"),
    "ragged": wide(HEADER, ragged=True),
    "tabs": wide("Channel 1\tChannel 2\tChannel 3\tChannel 4\nps\tps\tps\tps\n", separator="\t"),
    "bare names": b"# unit: ps\n" + wide("ch1,ch2,ch3,ch4\n"),
    "savetxt": wide("# det1_ps det2_ps det3_ps det4_ps\n", "nan", " ", cell="{:.18e}".format),
    "decimal commas": wide("C1 (ns);C2;C3;C4\n", "", ";", cell=lambda ps: f"{ps // 1000},{ps % 1000:03d}"),
    "no last line ending": wide(HEADER).rstrip(),
}


@pytest.mark.parametrize("form", WIDE_FORMS)
def test_a_column_for_each_channel(form):
    events = read(WIDE_FORMS[form], pieces=(999,))
    assert events.equal(TIMES, DETECTORS) and not events.warnings and not events.assumptions


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    counts=st.lists(st.sampled_from([0, 1, 2, 20, 149]), min_size=4, max_size=4).filter(lambda n: max(n) > 2),
    pad=st.sampled_from(["", "NaN", "0", "ragged"]),
    header=st.sampled_from([HEADER, "ch1,ch2,ch3,ch4\n"]),
)
def test_no_column_is_lost_however_short(counts, pad, header):
    numbers = np.repeat(range(5), [600 - sum(counts), *counts])
    detectors = np.random.default_rng(1).permutation(numbers)
    data = wide(header, pad.replace("ragged", ""), detectors=detectors, ragged=pad == "ragged")
    assert read(data, unit="ps").equal(TIMES[detectors > 0], detectors[detectors > 0])


def test_columns_named_by_polarization_and_their_pps():
    events = read(wide("H,V,D,A\n"), unit="ps", pps_channel=1)
    assert events.markers == TIMES[DETECTORS == 4].tolist()
    assert events.detectors == np.take([8, 22, 4], DETECTORS[DETECTORS < 4] - 1).tolist()


@pytest.mark.parametrize("header", ["", "0,1,2,3\n"])
def test_unnamed_columns_are_said_to_be_taken_for_channels(header):
    events = read(wide(header, "nan"), unit="ps")
    assert events.equal(TIMES, DETECTORS) and "--time-column" in events.assumptions[0]


@pytest.mark.parametrize("header", ["", "t1,t2\n", "signal_ps,idler_ps\n"])
def test_two_columns_may_be_two_sites_and_are_asked_about(header):
    data, is_there = wide(header, count=2), DETECTORS <= 2
    with pytest.raises(InputError, match=r"--time-column .* a list of them or all"):
        read(data, unit="ps")
    for wanted in ("all", "1,2"):
        assert read(data, unit="ps", time_column=wanted).equal(TIMES[is_there], DETECTORS[is_there])


def test_a_live_table_of_columns_says_that_it_must_end_first():
    assert "only once it has ended" in read(wide(HEADER), live=True).warnings[0]


def test_a_padded_npy_table():
    table = np.full((4, 200), np.nan)
    for row, own in enumerate(TIMES[number == DETECTORS] for number in range(1, 5)):
        table[row, : own.size] = own
    assert read(saved(table), unit="ps").equal(TIMES, DETECTORS)
    assert read(saved(table.T.copy()), unit="ps").equal(TIMES, DETECTORS)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (wide(HEADER).replace(b"%d" % TIMES[90], b"oops"), r"line \d+: the time 'oops' is not a number"),
        (wide(HEADER).replace(b"%d" % TIMES[90], b"7"), r"the times of channel \d fall back by 7 s"),
        (wide("ch1_ps ch2_ps ch3_ps ch4_ps\n", "", " "), "empty cells between spaces"),
        (b",".join(b"%d" % time for time in TIMES), "run along its lines"),
        (b",".join(b"%d" % time for time in np.tile(TIMES, 20)), "run along its lines"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_table_of_columns_is_named(data, cause):
    with pytest.raises(InputError, match=cause):
        read(data)


def test_qutools_markers_in_text_are_no_photons():
    data = rows("", "{ps},{name}", [1, 2, 101, 104])
    with pytest.raises(InputError, match=r"--unit.*about 81ps"):
        read(data)
    events = read(data, unit="81ps")
    assert events.equal(81 * TIMES[DETECTORS <= 2], DETECTORS[DETECTORS <= 2])
    assert "markers" in events.assumptions[0] and "--channels" in events.assumptions[0]
    assert len(read(data, unit="81ps", channels=(1, 2, 101, 104)).times) == 600


@pytest.mark.parametrize("names", [[101, 102, 103, 104], ["0001", "0010", "0100", "0011"]])
def test_other_channels_near_100_stay_photons(names):
    events = read(rows("", "{ps},{name}", names), unit="ps")
    assert events.times == TIMES.tolist() and not events.assumptions


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("cp932", "時間\uff08\u03bcs\uff09,チャンネル"),
        ("gbk", "时间(\u03bcs),通道"),
        ("cp1251", "Время (us),Канал"),
    ],
)
def test_headings_in_other_code_pages(encoding, header):
    assert read(f"{header}\n1.5,1\n2.5,2\n".encode(encoding)).equal([1_500_000, 2_500_000], [1, 2])


def test_a_garbled_unit_is_named_as_the_cause():
    with pytest.raises(InputError, match="save the file as UTF-8"):
        read("time (\u00b5s),channel\n1.5,1\n2.5,2\n".encode("cp437"))
