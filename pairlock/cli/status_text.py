"""A status snapshot in words, shared by the plain view, the live view and the log."""

from collections.abc import Mapping

from pairlock.common.units import format_duration
from pairlock.node.config import SITE_NAMES
from pairlock.node.monitoring.logs import printable
from pairlock.node.status import STALE_S, Status
from pairlock.report.wording import format_frequency, format_offset, format_rate
from pairlock.sync.states import State

_UNKNOWN = "-"


def status_rows(status: Status) -> list[tuple[str, str]]:
    """Labels and values. Rows about trouble appear only when there is some."""
    singles = f"Alice {_rate(status.singles_a_per_s)}, Bob {_rate(status.singles_b_per_s)}"
    rows = [
        ("offset", _offset(status)),
        ("frequency", _frequency(status)),
        ("singles", singles),
        ("pairs", _pairs(status)),
        ("peak", _peak(status)),
        ("link", _link(status)),
        ("queues", _queues(status)),
        ("dropped", _counts(status.dropped) or "nothing"),
        ("faults", _counts(status.faults)),
        ("disk", status.disk_fault),
        ("search", _search(status)),
        ("learned", status.learned_delays),
    ]
    return [(label, printable(value)) for label, value in rows if value]


def status_page(status: Status) -> str:
    state = f"{status.state} for {elapsed(status.state_age_s)}: {printable(status.reason)}"
    rows = [("node", node_title(status)), ("state", state), *status_rows(status)]
    return "\n".join(f"{label:<10} {value}" for label, value in rows)


def status_line(status: Status) -> str:
    if status.state is State.TRACK and status.offset_ps is not None:
        text = f"offset {_offset(status)}, frequency {_frequency(status)}, pairs {_rate(status.pairs_per_s)}"
    else:
        own = status.singles_a_per_s if status.side == "a" else status.singles_b_per_s
        text = f"{_search(status) or status.reason}; singles {_rate(own)}"
    link = "" if status.link.connected else f"; link {_link(status)}"
    return printable(f"{status.state}: {text}{link}")


def node_title(status: Status) -> str:
    return f"{SITE_NAMES[status.side].title()}, up {elapsed(status.uptime_s)}"


def elapsed(seconds: float) -> str:
    minutes, second = divmod(int(seconds), 60)
    hours, minute = divmod(minutes, 60)
    days, hour = divmod(hours, 24)
    if hours:
        return f"{days} d {hour} h" if days else f"{hour} h {minute} min"
    return f"{minute} min {second} s" if minute else f"{second} s"


def _offset(status: Status) -> str:
    if status.offset_ps is None:
        return _UNKNOWN
    age_s = status.estimate_age_s or 0
    age = f" (as of {elapsed(age_s)} ago)" if age_s >= STALE_S else ""
    return format_offset(status.offset_ps, status.sigma_offset_ps) + age


def _frequency(status: Status) -> str:
    return (
        _UNKNOWN if status.frequency is None else format_frequency(status.frequency, status.sigma_frequency)
    )


def _rate(per_s: float | None) -> str:
    return _UNKNOWN if per_s is None else format_rate(per_s)


def _pairs(status: Status) -> str:
    total = f"{status.pairs:,} so far"
    if status.pairs_per_s is None:
        return total
    return f"{_rate(status.pairs_per_s)}, accidentals {_rate(status.accidentals_per_s)}, {total}"


def _peak(status: Status) -> str:
    if status.peak_fwhm_ps is None or status.window_ps is None:
        return _UNKNOWN
    return f"{format_duration(status.peak_fwhm_ps)} FWHM, window {format_duration(status.window_ps)}"


def _link(status: Status) -> str:
    link = status.link
    parts = [
        f"connected to {link.peer or 'the peer'}"
        if link.connected
        else f"down: {link.reason or 'no peer yet'}"
    ]
    if link.connected and link.round_trip_s is not None:
        parts.append(f"round trip {format_duration(link.round_trip_s * 1e12, 2)}")
    counts = _counts({"reconnections": link.reconnections, "rejected clients": link.rejected_clients})
    return ", ".join(filter(None, [*parts, counts]))


def _queues(status: Status) -> str:
    fullest_first = sorted(status.queues.items(), key=lambda queue: -queue[1])
    used = [f"{name.replace('_', ' ')} {fill:.0%}" for name, fill in fullest_first if fill >= 0.01]
    return ", ".join(used) or "all under 1%"


def _search(status: Status) -> str | None:
    rung = status.search
    if rung is None:
        return None
    return (
        f"{rung.description}, {rung.share_done:.0%} done, would see {format_rate(rung.weakest_pairs_per_s)}"
    )


def _counts(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name.replace('_', ' ')}: {count:,}" for name, count in counts.items() if count)
