"""Outcomes as text for people, and as JSON and JUnit XML for programs."""

import json
import re
from collections.abc import Sequence
from xml.etree import ElementTree

import attrs

from pairlock.scenarios.expectations import show
from pairlock.scenarios.loading import format_value
from pairlock.scenarios.runner import Outcome

JSON_VERSION = 1

_COLUMNS = {
    "lock_time_ps": "lock time",
    "clock_error_ps": "clock error",
    "pair_share": "pair share",
    "locks": "locks",
    "reconnects": "reconnects",
}
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def checks_table(outcome: Outcome) -> str:
    rows = [[check.name, check.expected, check.measured, _verdict(check.passed)] for check in outcome.checks]
    return align([["check", "expected", "measured", "result"], *rows])


def runs_table(outcomes: Sequence[Outcome]) -> str:
    keys = [key for key in outcomes[0].changes if len({format_value(o.changes[key]) for o in outcomes}) > 1]
    rows = [
        [
            outcome.name,
            *(format_value(outcome.changes[key]) for key in keys),
            str(outcome.seed),
            *(show(name, getattr(outcome.measurements, name)) for name in _COLUMNS),
            _verdict(outcome.passed),
        ]
        for outcome in outcomes
    ]
    return align([["scenario", *keys, "seed", *_COLUMNS.values(), "result"], *rows])


def as_json(outcomes: Sequence[Outcome]) -> str:
    runs = [
        {
            "scenario": outcome.name,
            "seed": outcome.seed,
            "changes": {key: format_value(value) for key, value in outcome.changes.items()},
            "passed": outcome.passed,
            "measurements": attrs.asdict(outcome.measurements),
            "checks": list(map(attrs.asdict, outcome.checks)),
            "replay": outcome.replay,
            "wall_time_s": round(outcome.wall_time_s, 3),
        }
        for outcome in outcomes
    ]
    passed = all(outcome.passed for outcome in outcomes)
    return json.dumps({"format_version": JSON_VERSION, "passed": passed, "runs": runs}, indent=2)


def as_junit(outcomes: Sequence[Outcome]) -> str:
    totals = {
        "name": "pairlock scenarios",
        "tests": str(len(outcomes)),
        "failures": str(sum(not outcome.passed for outcome in outcomes)),
        "errors": "0",
        "time": f"{sum(outcome.wall_time_s for outcome in outcomes):.3f}",
    }
    root = ElementTree.Element("testsuites", totals)
    suite = ElementTree.SubElement(root, "testsuite", totals)
    for outcome in outcomes:
        names = {"classname": printable(outcome.name), "name": printable(outcome.label)}
        case = ElementTree.SubElement(suite, "testcase", names, time=f"{outcome.wall_time_s:.3f}")
        if not outcome.passed:
            message = "; ".join(str(check) for check in outcome.checks if not check.passed)
            ElementTree.SubElement(case, "failure", message=printable(message)).text = printable(
                outcome.explain()
            )
            ElementTree.SubElement(case, "system-out").text = printable("\n".join(map(str, outcome.log)))
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="unicode", xml_declaration=True) + "\n"


def align(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return printable("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))


def printable(text: str) -> str:
    """Without the control characters that a terminal would obey and that XML forbids."""
    return _UNPRINTABLE.sub("\N{REPLACEMENT CHARACTER}", text)


def _verdict(passed: bool) -> str:
    return "ok" if passed else "FAILED"
