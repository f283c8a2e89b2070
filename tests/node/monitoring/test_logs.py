import json
import logging

from pairlock.node.monitoring.logs import JsonFormatter, TextFormatter
from tests.node.monitoring.bench import HOSTILE


def test_a_log_record_is_one_line_in_either_form():
    record = logging.makeLogRecord(
        {"msg": "%s", "args": (HOSTILE,), "levelname": "INFO", "fields": {"pairs": 3}}
    )
    assert TextFormatter().format(record).isprintable()
    line = json.loads(JsonFormatter().format(record))
    assert (line["message"], line["level"], line["pairs"]) == (HOSTILE, "info", 3)
