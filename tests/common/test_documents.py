import codecs
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal

import attrs
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pairlock.common.documents import MAX_BYTES, load_toml
from pairlock.common.errors import InputError
from pairlock.common.schema import INLINE, Ratio, within


@attrs.frozen(kw_only=True)
class Step:
    at_ps: int
    share: float = attrs.field(default=1.0, validator=within(0, 1))


@attrs.frozen(kw_only=True)
class Limits:
    size_bytes: int = 0


@attrs.frozen(kw_only=True)
class Clock:
    frequency: Ratio = 0.0
    delays_ps: Mapping[int, int] = attrs.Factory(dict)
    limits: Annotated[Limits | None, INLINE] = None


@attrs.frozen(kw_only=True)
class Plan:
    name: str
    count: int = 0
    mode: Literal["joint", "paper"] = "joint"
    file: Path | None = None
    clock: Clock = Clock()
    steps: tuple[Step, ...] = ()


CLEAN = """\
# 5 µs of comment
name = "Zürich"
file = "in.a1"

[clock]
frequency = "-2.5 ppm"
delays = {1 = "0ps", 2 = "1.8ns"}
size = "2 kB"

[[steps]]
at = "100d"
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "plan.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_toml(path, Plan, version=1)

    return load


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
    ],
)
def test_reads_the_same_however_saved(load, tmp_path, mark, encoding, newline):
    assert load(mark + CLEAN.replace("\n", newline).encode(encoding)) == Plan(
        name="Zürich",
        file=tmp_path / "in.a1",
        clock=Clock(frequency=-2.5e-6, delays_ps={1: 0, 2: 1800}, limits=Limits(size_bytes=2000)),
        steps=(Step(at_ps=8_640_000_000_000_000_000),),
    )


def test_a_code_page_is_harmless_in_a_comment_and_never_guessed_in_a_value(load):
    assert load(CLEAN.replace("ü", "ue").encode("cp1252")).name == "Zuerich"
    with pytest.raises(InputError, match=r"line 2: name .* save the file as UTF-8"):
        load(CLEAN.encode("cp1252"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[clock]\n# frequncy\nfrequncy = "1ppm"', "line 4: clock.frequncy .* did you mean 'frequency'"),
        ('frequency = "1ppm"', r"line 2: frequency .* belongs under \[clock\]"),
        ("[clock]\ncount = 1", "line 3: clock.count .* top of the file"),
        ("[[steps]]\nat_ps = 5", "write 'at', with the unit in its value"),
        ('[clock]\nfrequency = "5ms"', "line 3: clock.frequency .* unit 'ms'.* ppm"),
        ("[[steps]]\nat = 5", r"steps\[1\].at .* has no unit"),
        (
            '[[steps]]\nat = "1s"\nshare = 1\n[[steps]]\nat = "2s"\nshare = 2',
            r"line 7: steps\[2\].share must be",
        ),
        ('steps = [\n {at = "1s"},\n {at = "1x"},\n]', r"line 4: steps\[2\].at"),
        ("[[steps]]\nshare = 1", r"line 2: steps\[1\].at is missing"),
        ('[clock]\ndelays = {one = "1ns"}', "must be named by a whole number"),
        ('mode = "papre"', "did you mean 'paper'"),
        ("count = 1.5", "count must be a whole number, not 1.5"),
        ("count = true", "count must be a whole number, not true"),
        ('count = "3"', "count must be a whole number, not '3'"),
        ("count = 99999999999999999999", "does not fit in 64 bits"),
        ('[[steps]]\nat = "1s"\nshare = nan', "must be a finite number"),
        ("clock = 3", "clock must be a table"),
        ("version = 2\nnew_key = 1", "line 2: version is 2.* upgrade pairlock"),
        ("count = 500ms", "line 2: count is not valid TOML.* in quotes"),
        ("file = \u201cin\u201d", "use straight quotes"),
        ('file = "C:\\Users\\in"', "single quotes"),
        ("count =\u00a01", "non-breaking"),
        ('name = "again"', "line 2: .* given twice"),
        pytest.param("count = " + "[" * 2000 + "]" * 2000, "nested more than 16", id="deep list"),
        pytest.param("count = " + "[" * 20 + "]" * 20, "nested more than 16", id="fairly deep list"),
        pytest.param("a." * 2000 + "a = 1", "line 2: is nested more than 16", id="deep key"),
        pytest.param("count = " + "1" * 5000, "line 2: is longer than", id="long line"),
        pytest.param("#\n" * MAX_BYTES, "larger than 256 KiB", id="large file"),
    ],
)
def test_a_fault_is_named_with_its_place(load, text, message):
    with pytest.raises(InputError, match=f"plan.toml.*{message}"):
        load(f'name = "x"\n{text}')


def test_a_missing_file_gets_its_neighbour_suggested(load, tmp_path):
    load(CLEAN)
    with pytest.raises(InputError, match=r"plna.toml: no such file; did you mean 'plan.toml'"):
        load_toml(tmp_path / "plna.toml", Plan, version=1)


def test_a_key_file_given_by_mistake_is_not_quoted(load):
    with pytest.raises(InputError) as caught:
        load("pairlock-key-1 " + "c0ffee" * 11)
    assert "c0ffee" not in str(caught.value)


@settings(max_examples=200, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 12),
    st.binary(max_size=6) | st.sampled_from([b"[", b"=", b'"']),
)
def test_any_damage_gives_a_plan_or_a_plain_error(load, start, length, junk):
    clean = CLEAN.encode()
    try:
        assert isinstance(load(clean[:start] + junk + clean[start + length :]), Plan)
    except InputError as error:
        assert "plan.toml" in str(error)
