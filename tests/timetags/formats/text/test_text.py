from decimal import ROUND_HALF_EVEN, Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pairlock.common.errors import InputError
from pairlock.timetags.formats.columns import unit_in
from tests.timetags.samples import light, read

TIMES, DETECTORS = light(60, step_ps=1)


def table(header, row, end="\n"):
    def line(index, ps, channel):
        ns = f"{ps // 1000}.{ps % 1000:03d}"
        grouped = f"{ps // 1000:,}.{ps % 1000:03d}"
        forms = {"ns": ns, "ns_comma": ns.replace(".", ","), "s": f"{Decimal(ps).scaleb(-12):.18e}"}
        forms |= {"grouped": grouped, "german": grouped.translate(str.maketrans(",.", ".,"))}
        return row.format(index=index, ps=ps, channel=channel, **forms) + end

    rows = zip(TIMES.tolist(), DETECTORS.tolist(), strict=True)
    return header + "".join(line(index, *row) for index, row in enumerate(rows))


CLEAN = table("time_ps,channel\n", "{ps},{channel}")

SAVED_FORMS = {
    "tabs": table("Time (ns)\tChannel\n", "{ns}\t{channel}"),
    "channel first": table("ch,t [ns]\n", "{channel},{ns}"),
    "comma and space": table("channel, time_ps\n", "{channel}, {ps}"),
    "aligned": table("   Time (ns)    Channel\n", "{ns:>20}  {channel:>3} "),
    "pipes": table("| time/ps | det |\n|---|---|\n", "| {ps} | {channel} |"),
    "decimal commas": table("Zeit in ns;Kanal\n", "{ns_comma};{channel}"),
    "decimal commas and spaces": table("time_ns channel\n", "{ns_comma} {channel}"),
    "quoted": table('"Time (ns)","Channel"\n', '"{ns}","{channel}"'),
    "quoted decimal commas": table("Time (ns),Channel\n", '"{ns_comma}",{channel}'),
    "thousands": table("Time (ns),Channel\n", '"{grouped}",{channel}'),
    "German thousands": table("Time (ns);Channel\n", "{german};{channel}"),
    "thousands by spaces": table("Time \uff08ns\uff09;Channel\n", "{german};{channel}").replace(
        ".", "\u00a0"
    ),
    "savetxt": table("# time_s,channel\n", "{s} {channel:.18e}"),
    "row numbers": table(",timestamp_ps,detector\n", "{index},{ps},{channel}"),
    "more columns": table("edge,time_ps,channel,note\n", "rising,{ps},{channel},"),
    "empty last column": table("time_ps;channel;\n", "{ps};{channel};"),
    "labelled channels": table("channel,time_ps\n", "CH{channel},{ps}"),
    "row of units": table("Time\tChannel\nps\t\n", "{ps}\t{channel}"),
    "unit in a comment": table("# Time unit: 1 ps\n", "{ps}, {channel}"),
    "title": "sep=,\nRun 7, 12 March 2024\nExposure,5\n\n" + CLEAN,
    "comments": table("# a note, with a comma\ntime_ps,channel\n", "{ps},{channel} # fine\n% more"),
    "blank rows": table("\ntime_ps,channel\n\n", "{ps},{channel}\n,\n"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CR CR LF": CLEAN.replace("\n", "\r\r\n"),
    "no last line ending": CLEAN.rstrip(),
    "header repeated": CLEAN.replace(f"\n{TIMES[30]}", f"\ntime_ps,channel\n{TIMES[30]}"),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_a_table_reads_the_same_however_it_was_saved(form):
    for how in ({}, {"pieces": (37,), "live": True}):
        events = read(SAVED_FORMS[form].encode(), **how)
        assert events.equal(TIMES, DETECTORS) and not events.warnings


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(encoding):
    text = "Messung f\u00fcr Bob\r\nTime (\u00b5s);Channel\r\n1,5;1\r\n2,000001;2\r\n"
    assert read(text.encode(encoding), pieces=(3,)).equal([1_500_000, 2_000_001], [1, 2])


@pytest.mark.parametrize(
    "row", ["{ps},{channel}", "{channel},{ps}", "{channel}\t{ps}", "{index} {ps} {channel}"]
)
def test_without_a_header_the_unit_is_asked_for(row):
    data = table("", row).encode()
    with pytest.raises(InputError, match="does not say the unit of its times; give --unit"):
        read(data)
    assert read(data, unit="ps").equal(TIMES, DETECTORS)


@pytest.mark.parametrize(("header", "options"), [("", {"unit": "ns"}), ("Time (ns)\n", {})])
@pytest.mark.parametrize("row", ["{ns}", "{ns_comma}"])
def test_one_column(header, options, row):
    assert read(table(header, row).encode(), **options).equal(TIMES, [1] * 60)


@pytest.mark.parametrize(
    ("heading", "unit_ps"),
    [
        *[("time_ps", 1), ("Time (ns)", 1000), ("t[us]", 10**6), ("TimeNs", 1000), ("time(s)", 10**12)],
        *[("Time / ms", 10**9), ("picoseconds", 1), ("ticks (156.25 ps)", 156.25), ("time in 4ps", 4)],
        *[("timestamps", None), ("Timestamp(s)", None), ("time (1/256 ns)", None), ("time_2_ps", None)],
        *[("time (10^-9 s)", None), ("time (\ufffds)", None), ("time (\u00e6s)", None)],
    ],
)
def test_units_in_headings(heading, unit_ps):
    assert unit_in(heading) == unit_ps


@pytest.mark.parametrize("title", ["Integration time: 10 s", "# Acquisition time (s) = 10", "Time (s),10"])
@pytest.mark.parametrize("row", ["{ps}", "{ps},{channel}"])
def test_a_setting_in_the_title_is_not_taken_for_the_unit(title, row):
    assert read(table(f"{title}\n", row).encode(), unit="ps").times == TIMES.tolist()


def test_ticks_of_a_fraction_of_a_picosecond_are_exact():
    ticks = [2**55 + step for step in range(5)]
    events = read("\n".join(map(str, ticks)).encode(), unit="156.25ps")
    assert events.times == [(tick * 625 + 2) // 4 for tick in ticks]


def test_long_decimals_keep_every_digit():
    data = b"time_s\n288230.376151711744\n288230.376151711745000000000001\n2.88230376151711746e5\n"
    assert read(data).times == [2**58, 2**58 + 1, 2**58 + 2]


def test_unix_seconds_keep_their_picoseconds():
    events = read(b"time_s\n1700000123.000000000001\n1700000123.000000000002\n")
    assert events.times == [123 * 10**12 + 1, 123 * 10**12 + 2]
    assert "modulo" in events.warnings[0]


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    unit=st.sampled_from([("ps", 0), ("ns", 3), ("s", 12)]),
    start=st.integers(-(10**21), 10**21),
    rows=st.lists(
        st.tuples(st.integers(0, 10**9), st.sampled_from(["f", "e", "E", "+f", "040f"])),
        min_size=1,
        max_size=8,
    ),
)
def test_any_decimal_is_rounded_to_the_nearest_picosecond(unit, start, rows):
    with localcontext(prec=60):
        femtoseconds = sorted(start + step for step, _ in rows)
        exact = [Decimal(value + (value % 500 == 0)).scaleb(-3) for value in femtoseconds]
        lines = [format(ps.scaleb(-unit[1]), form) for ps, (_, form) in zip(exact, rows, strict=True)]
        expected = [int(ps.to_integral_value(ROUND_HALF_EVEN)) for ps in exact]
    assert read("\n".join([f"time_{unit[0]}", *lines, ""]).encode()).times == expected


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("12x4,1", "the time '12x4' is not a number"),
        ("nan,1", "the time 'nan' is not a number"),
        ("#VALUE!,1", "the time '#VALUE!' is not a number"),
        (",1", "the time '' is not a number"),
        ("12 34,1", "the time '12 34' is not a number"),
        ("1234", "the channel '' is not a number"),
        ("1234,5,1", "has more than the 2 columns"),
        ("1234,1.5", "the channel is not a whole number"),
        ("1e30,1", "beyond the 106 days"),
    ],
)
@pytest.mark.parametrize("index", [1, 30])
def test_a_bad_row_is_named(row, cause, index):
    lines = CLEAN.split("\n")
    lines[index] = row
    with pytest.raises(InputError, match=f"line {index + 1}: .*{cause}"):
        read("\n".join(lines).encode())


def test_a_footer_is_passed_over_with_a_warning():
    events = read(f"{CLEAN}\nTotal,60\nEnd of file\n".encode())
    assert events.equal(TIMES, DETECTORS)
    assert len(events.warnings) == 1 and "line 63" in events.warnings[0]


def test_a_last_row_that_lost_digits_is_left_out():
    events = read(table("channel,time_ps\n", "{channel},{ps}").encode()[:-4])
    assert events.times == TIMES[:-1].tolist() and "cut short inside line 61" in events.warnings[0]


def test_two_columns_of_times_need_naming():
    data = b"alice_ps,bob_ps\n10,15\n20,25\n30,35\n40,\n"
    with pytest.raises(InputError, match=r"'alice_ps'.*'bob_ps'.*--time-column"):
        read(data)
    assert read(data, time_column="alice_ps").times == [10, 20, 30, 40]
    assert read(data, time_column="2").times == [15, 25, 35]


@pytest.mark.parametrize(
    ("data", "unit", "as_comma", "as_point"),
    [
        (b"1,250\t1\n1,500\t2\n", "ns", [1250, 1500], [1_250_000, 1_500_000]),
        (
            b"1,25\n1,375\n1,5125\n",
            "us",
            [1_250_000, 1_375_000, 1_512_500],
            [25 * 10**6, 375 * 10**6, 5125 * 10**6],
        ),
    ],
)
def test_a_comma_that_may_be_decimal_is_not_guessed_at(data, unit, as_comma, as_point):
    with pytest.raises(InputError, match="--decimal"):
        read(data, unit=unit)
    assert read(data, unit=unit, decimal="comma").times == as_comma
    assert read(data, unit=unit, decimal="point").times == as_point


def test_a_unit_that_contradicts_the_header_is_refused():
    with pytest.raises(InputError, match="header gives times in 1 ps, but the unit option says ns"):
        read(CLEAN.encode(), unit="ns")


def test_a_table_sorted_newest_first_is_refused():
    with pytest.raises(InputError, match="sort the rows by rising time"):
        read(b"time_ps\n50\n40\n30\n20\n10\n")


def test_one_channel_of_a_table_sorted_by_channel():
    times, detectors = light(per_s=100)
    rows = "".join(f"{times[i]},{detectors[i]}\n" for i in np.argsort(detectors, kind="stable"))
    assert read(f"time_ps,channel\n{rows}".encode(), channels=(3,)).times == times[detectors == 3].tolist()


def test_times_that_a_spreadsheet_rounded_get_a_warning():
    assert "were rounded to" in read(table("time_ps\n", "{ps:.5E}").encode()).warnings[0]


def test_an_endless_line_is_refused():
    with pytest.raises(InputError, match="longer than the limit"):
        read(CLEAN.encode() + b"1" * 200_000)
