"""A status snapshot in words, shared by the plain view, the live view and the log."""

from collections.abc import Iterator, Mapping

from pairlock.common.units import PS_PER_S, format_duration, format_rate, format_ratio
from pairlock.node.monitoring.logs import printable
from pairlock.node.monitoring.wording import elapsed, site_name
from pairlock.node.status import STALE_S, PeakStatus, Status
from pairlock.report.wording import format_frequency, format_offset
from pairlock.sync.settings import SIDES

_UNKNOWN = "-"
_SEARCH_LOSSES = ("events_a_buffer_full", "events_b_buffer_full")


def status_rows(status: Status, *, most_peak_rows: int | None = None) -> list[tuple[str, str]]:
    """Labels and values. A row appears only when it has something to say."""
    rows = [
        *_estimate_rows(status),
        ("singles", _singles(status)),
        ("detectors", ", ".join(f"{name}: {_rate(rate)}" for name, rate in status.detectors_per_s.items())),
        ("pairs", _pairs(status)),
        *_peak_rows(status, most_peak_rows),
        *_search_rows(status),
        ("link", _link(status)),
        ("queues", _queues(status)),
        ("dropped", _counts(losses(status)) or "nothing"),
        ("unpaired", _aged_out(status)),
        ("faults", _counts(status.faults)),
        ("delays", ", ".join(f"{name}: {signed(ps)}" for name, ps in status.delays_ps.items() if ps)),
        ("learned", status.learned_delays),
        *(("warning", warning) for warning in status.warnings),
    ]
    return [(label, printable(value)) for label, value in rows if value]


def status_page(status: Status) -> str:
    rows = [
        ("node", node_title(status)),
        ("state", f"{status.state} for {elapsed(status.state_age_s)}: {printable(status.headline)}"),
        *status_rows(status),
    ]
    return "\n".join(f"{label:<10} {value}" for label, value in rows)


def status_line(status: Status) -> str:
    if not status.locked:
        return printable(f"{status.state}: {status.headline}; singles {_singles(status)}")
    figures = f"offset {_offset(status)}, frequency {_frequency(status)}, pairs {_rate(status.pairs_per_s)}"
    peaks = f" in {len(status.peaks)} peaks" if len(status.peaks) > 1 else ""
    trouble = f"; {status.headline}" if status.troubles else ""
    return printable(f"{status.state}: {figures}{peaks}{trouble}")


def node_title(status: Status) -> str:
    return f"{site_name(status.side)}, up {elapsed(status.uptime_s)}"


def trouble_kinds(status: Status) -> list[tuple[str, str | None]]:
    """The headline without its figures, which change all the time."""
    return [(trouble.kind, trouble.side) for trouble in status.troubles]


def losses(status: Status) -> dict[str, int]:
    """Without the clicks that grow old during a search, which is no fault."""
    return {name: count for name, count in status.dropped.items() if count and name not in _SEARCH_LOSSES}


def signed(delay_ps: float) -> str:
    return f"{'+' if delay_ps > 0 else ''}{format_duration(delay_ps, 4)}"


def _aged_out(status: Status) -> str | None:
    count = sum(status.dropped.get(name, 0) for name in _SEARCH_LOSSES)
    return f"{count:,} clicks were older than the buffer before they could be paired" if count else None


def _estimate_rows(status: Status) -> Iterator[tuple[str, str]]:
    if status.offset_ps is not None:
        yield "offset", _offset(status)
        yield "frequency", _frequency(status)
    if status.clock_offset_ps is not None and status.path_delay_ps is not None:
        yield (
            "clocks",
            f"{format_offset(status.clock_offset_ps, status.sigma_clock_offset_ps)} without the path",
        )
        path = format_offset(round(status.path_delay_ps), status.sigma_path_delay_ps).removeprefix("+")
        yield "path", f"{path} one way"


def _singles(status: Status) -> str:
    rates = ((site_name(side), status.singles_per_s(side)) for side in SIDES)
    return ", ".join(f"{name} {'unknown' if rate is None else format_rate(rate)}" for name, rate in rates)


def _offset(status: Status) -> str:
    if status.offset_ps is None:
        return _UNKNOWN
    age_s = status.estimate_age_s or 0
    age = f" (as of {elapsed(age_s)} ago)" if age_s >= STALE_S and not status.locked else ""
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
    accidentals = status.accidentals_per_s
    chance = "" if accidentals is None else f"accidentals {_rate(accidentals)}, "
    return f"{_rate(status.pairs_per_s)}, {chance}{total}"


def _peak_rows(status: Status, most: int | None) -> Iterator[tuple[str, str]]:
    peaks = status.peaks
    window = "" if status.window_ps is None else f", window {format_duration(status.window_ps)}"
    if len(peaks) < 2:
        if status.peak_fwhm_ps is not None and status.locked:
            yield "peak", f"{format_duration(status.peak_fwhm_ps)} FWHM{window}"
    elif most is None or len(peaks) <= most:
        yield from ((f"peak {number}", _peak(peak)) for number, peak in enumerate(peaks, 1))
    else:
        span = f"from {signed(peaks[0].delay_ps)} to {signed(peaks[-1].delay_ps)}"
        rates = [peak.pairs_per_s for peak in peaks]
        yield "peaks", f"{len(peaks)} {span}, of {_rate(min(rates))} to {_rate(max(rates))} each{window}"


def _peak(peak: PeakStatus) -> str:
    return f"at {signed(peak.delay_ps)}: {_rate(peak.pairs_per_s)}, {format_duration(peak.fwhm_ps)} FWHM"


def _search_rows(status: Status) -> Iterator[tuple[str, str]]:
    if (deepest := status.deepest_search) is not None:
        searched = [f"{format_duration(deepest.data_ps)} of data"]
        age = elapsed(status.deepest_search_age_s or 0)
        if deepest.max_offset_ps is not None:
            centre_ps = deepest.offset_ps or 0
            centre = (
                f"{centre_ps / PS_PER_S:.3f} s"
                if abs(centre_ps) > 60 * PS_PER_S
                else format_duration(centre_ps, 6)
            )
            searched.append(f"offsets {centre} ± {format_duration(deepest.max_offset_ps)}")
        if deepest.max_frequency is not None:
            searched.append(f"frequencies ± {format_ratio(deepest.max_frequency)}")
        yield "searched", ", ".join(searched)
        yield "faintest", f"pairs at {_rate(deepest.weakest_pairs_per_s)} would have been found ({age} ago)"
    if (search := status.search) is not None and search.share_done < 1:
        sight = f"would find {_rate(search.weakest_pairs_per_s)}"
        yield "search", f"{search.share_done:.0%} done, {sight}: {search.description}"


def _link(status: Status) -> str:
    link = status.link
    parts = [
        f"connected to {link.peer or 'the peer'}"
        if link.connected
        else f"down: {link.reason or 'no peer yet'}"
    ]
    if link.connected and link.protocol == 1:
        parts.append("protocol 1")
    if link.connected and link.round_trip_s is not None:
        parts.append(f"round trip {format_duration(link.round_trip_s * 1e12, 2)}")
    counts = _counts({"reconnections": link.reconnections, "rejected clients": link.rejected_clients})
    return ", ".join(filter(None, [*parts, counts]))


def _queues(status: Status) -> str:
    """Without a lock the synchronizer keeps all that it can, so its fill says nothing."""
    queues = {name: fill for name, fill in status.queues.items() if status.locked or name != "synchronizer"}
    fullest_first = sorted(queues.items(), key=lambda queue: -queue[1])
    used = [f"{name.replace('_', ' ')} {fill:.0%}" for name, fill in fullest_first if fill >= 0.01]
    return ", ".join(used) or "all under 1%"


def _counts(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name.replace('_', ' ')}: {count:,}" for name, count in counts.items() if count)
