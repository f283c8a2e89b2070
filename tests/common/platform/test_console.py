import io
import sys

import pytest

from pairlock.common.platform.console import tolerate_any_encoding


@pytest.mark.parametrize(
    ("encoding", "shown"), [("ascii", r"5 +/- 1 \u6e2c"), ("cp1252", r"5 ± 1 \u6e2c"), ("utf-8", "5 ± 1 測")]
)
def test_any_text_can_be_printed_in_any_encoding(monkeypatch, encoding, shown):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    monkeypatch.setattr(sys, "stderr", None)
    tolerate_any_encoding()
    print("5 ± 1 測", "\udcff", end="", flush=True)
    assert stream.buffer.getvalue().decode(encoding) == rf"{shown} \udcff"
