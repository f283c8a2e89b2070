import gzip

import pytest

from pairlock.common.errors import InputError
from pairlock.timetags.sources import number_table
from pairlock.timetags.sources.number_table import read_number_table

CLEAN = "time_s,range_km,note\n0,1200.5,low\n1,1195.25,low\n2,1190,high\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        gzip.compress(CLEAN.encode()),
        ("Pass 7\n\n" + CLEAN.replace(",", ";").replace(".", ",")).replace("\n", "\r\n").encode("utf-16"),
        ("# " + CLEAN.replace(",", "\t") + "# end").encode(),
    ],
    ids=["clean", "gzip", "German Windows", "comments"],
)
def test_a_table_however_it_was_saved(tmp_path, content):
    (tmp_path / "pass").write_bytes(content)
    table = read_number_table(tmp_path / "pass")
    assert table.headings == ("time_s", "range_km")
    assert [column.tolist() for column in table.columns] == [[0, 1, 2], [1200.5, 1195.25, 1190]]
    assert table.lines[2] - table.lines[0] == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("1195.25", ""), "line 3: '' is not a number"),
        (CLEAN.replace("1190", "1e999"), "line 4: '1e999' is not a number"),
        ("", "it is empty"),
        (CLEAN * 100, "it is larger than the limit"),
    ],
)
def test_a_bad_table_is_named(tmp_path, monkeypatch, text, cause):
    monkeypatch.setattr(number_table, "MAX_TABLE_BYTES", 1000)
    (tmp_path / "pass").write_text(text)
    with pytest.raises(InputError, match=f"pass: {cause}"):
        read_number_table(tmp_path / "pass")
