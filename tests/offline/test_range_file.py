import gzip

import pytest

from pairlock import InputError, read_range

ROWS = [(1000 + second, 500.25 + second * 1.5) for second in range(8)]


def text(heading, row):
    return heading + "".join(row(time_s, range_km) for time_s, range_km in ROWS)


PLAIN = text("time_s,range_km\n", "{},{}\n".format)
FORMS = {
    "plain": PLAIN.encode(),
    "utf-16": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "gzip": gzip.compress(PLAIN.encode()),
    "decimal commas": text("Time (s);Range (km)\n", lambda t, r: f"{t};{r}\n".replace(".", ",")).encode(),
    "other units": text("Distance [m]\tt [ms]\n", lambda t, r: f"{r * 1000}\t{t * 1000}\n").encode(),
    "a delay": text("time_s delay_us\n", lambda t, r: f"{t} {r / 0.299792458}\n").encode(),
    "a whole prediction": text(
        "# pass 17\nutc,time_s,elevation_deg,slantRange_km,range_rate_km_s,altitude_km\n",
        "2025-03-01T10:00:00,{},45.5,{},1.5,490\n".format,
    ).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    (tmp_path / "range").write_bytes(FORMS[form])
    table = read_range(tmp_path / "range")
    assert [*table.time_s, *table.range_km] == pytest.approx([t for t, _ in ROWS] + [r for _, r in ROWS])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (text("", "{},{}\n".format), "names its columns"),
        (PLAIN.replace("range_km", "range"), "'range' names no unit"),
        (PLAIN.replace("time_s", "time"), "'time' names no unit"),
        (PLAIN.replace("range_km", "elevation"), "none of 'time_s', 'elevation' is the range"),
        (text("time_s,range_km,distance_km\n", "{0},{1},{1}\n".format), "could each be the range"),
        (PLAIN.replace("1003,", "1002,"), "line 5 is not later"),
        (PLAIN.replace("504.75", "5047.5"), "line 5 has the range change faster"),
        (PLAIN.replace("\n1000,", "\n1700000000,"), "line 2 needs a time on A's clock"),
        (PLAIN.replace("504.75", "n/a"), "line 5"),
        ("time_s,range_km\n1,500\n", "from 2 to"),
    ],
)
def test_a_bad_table_is_named_with_its_line(tmp_path, content, words):
    (tmp_path / "pass.csv").write_text(content)
    with pytest.raises(InputError, match=f"pass.csv.*{words}"):
        read_range(tmp_path / "pass.csv")
