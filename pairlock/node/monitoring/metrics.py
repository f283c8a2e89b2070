"""A status snapshot as Prometheus metrics, in base units."""

from collections.abc import Iterator, Mapping

import attrs
from prometheus_client import generate_latest
from prometheus_client.core import CollectorRegistry, CounterMetricFamily, GaugeMetricFamily, Metric

from pairlock.actors.reports import FAULT_KINDS, LOSS_NAMES
from pairlock.common.units import PS_PER_S
from pairlock.node.status import TROUBLE_KINDS, Status
from pairlock.runfolder.layout import FOLDER_LOSSES
from pairlock.sync.states import State
from pairlock.timetags.model.tally import Counts

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_LOSSES = (*LOSS_NAMES, *FOLDER_LOSSES, *(f"records_{cause}" for cause in Counts().dropped()), "other")


def render_metrics(status: Status) -> bytes:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Snapshot(status))
    return generate_latest(registry)


@attrs.frozen(eq=False)
class _Snapshot:
    status: Status

    def collect(self) -> Iterator[Metric]:
        return metric_families(self.status)


def metric_families(status: Status) -> Iterator[Metric]:
    link = status.link
    singles = {"a": status.singles_a_per_s, "b": status.singles_b_per_s}
    states = {str(state): state is status.state for state in State}
    detectors = {str(detector): per_s for detector, per_s in status.detectors_per_s.items()}
    faintest_per_s = status.deepest_search.weakest_pairs_per_s if status.deepest_search else None
    # A counter that first appears at 1 has not increased, as far as an alert can tell.
    dropped, faults = (
        dict.fromkeys(_LOSSES, 0) | status.dropped,
        dict.fromkeys(FAULT_KINDS, 0) | status.faults,
    )
    yield _metric("locked", "1 while tracking, with a current estimate.", status.locked)
    yield _metric("state", "1 for the present state.", states, "state")
    yield _troubles(status)
    yield _metric("warnings", "How many warnings the status shows.", len(status.warnings))
    yield _metric("uptime_seconds", "Time since the node started.", status.uptime_s)
    yield _metric("offset_seconds", "B's clock less A's.", _seconds(status.offset_ps))
    yield _metric("offset_uncertainty_seconds", "One sigma of the offset.", _seconds(status.sigma_offset_ps))
    yield _metric("estimate_age_seconds", "Time since the offset was last updated.", status.estimate_age_s)
    yield _metric("frequency_ratio", "How much faster B's clock runs.", status.frequency)
    yield _metric("frequency_uncertainty_ratio", "One sigma of the frequency.", status.sigma_frequency)
    yield _metric("singles_hertz", "Click rate of each site.", singles, "side")
    yield _metric("detector_hertz", "Click rate of each of this site's detectors.", detectors, "detector")
    yield _metric("faintest_pairs_hertz", "Faintest link that the search has ruled out.", faintest_per_s)
    yield _metric("pairs_hertz", "Rate of true pairs.", status.pairs_per_s)
    yield _metric("accidentals_hertz", "Rate of chance coincidences.", status.accidentals_per_s)
    yield _metric("peak_fwhm_seconds", "Width of the coincidence peak.", _seconds(status.peak_fwhm_ps))
    yield _metric("window_seconds", "Full width of the coincidence window.", _seconds(status.window_ps))
    yield from _peak_metrics(status)
    yield _metric("events_total", "Clicks read at this site.", status.events)
    yield _metric("pairs_total", "Pairs delivered.", status.pairs)
    yield _metric("dropped_total", "What was dropped.", dropped, "reason")
    yield _metric("faults_total", "Faults met.", faults, "kind")
    yield _metric("queue_fill_ratio", "How full each queue is.", status.queues, "queue")
    yield _metric("disk_writable", "0 while the disk refuses writes.", status.disk_fault is None)
    yield _metric("link_up", "1 while the peer is connected.", link.connected)
    yield _metric("link_round_trip_seconds", "Round trip to the peer.", link.round_trip_s)
    yield _metric("link_reconnections_total", "Connections after the first.", link.reconnections)
    yield _metric("link_rekeys_total", "Renewals of the traffic keys.", link.rekeys)
    yield _metric("link_rejected_clients_total", "Clients turned away.", link.rejected_clients)
    yield _metric("link_sent_bytes_total", "Bytes sent to the peer.", link.bytes_sent)
    yield _metric("link_received_bytes_total", "Bytes received from the peer.", link.bytes_received)


def _troubles(status: Status) -> Metric:
    present = {(trouble.kind, trouble.side or "both") for trouble in status.troubles}
    metric = GaugeMetricFamily("pairlock_trouble", "1 for what is wrong now.", labels=["kind", "side"])
    for kind in TROUBLE_KINDS:
        for side in ("both",) if kind in ("no-pairs", "behind") else ("a", "b"):
            metric.add_metric([kind, side], float((kind, side) in present))
    return metric


def _peak_metrics(status: Status) -> Iterator[Metric]:
    peaks = {str(number): peak for number, peak in enumerate(status.peaks, 1)}
    delays_s = {number: _seconds(peak.delay_ps) for number, peak in peaks.items()}
    rates_per_s = {number: peak.pairs_per_s for number, peak in peaks.items()}
    yield _metric("peaks", "How many peaks are being followed.", len(peaks))
    yield _metric("peak_delay_seconds", "Each peak's delay from the offset.", delays_s, "peak")
    yield _metric("peak_pairs_hertz", "Each peak's rate of true pairs.", rates_per_s, "peak")
    for name, meaning, value_ps, sigma_ps in (
        (
            "clock_offset",
            "The offset without the path.",
            status.clock_offset_ps,
            status.sigma_clock_offset_ps,
        ),
        ("path_delay", "The path's delay, one way.", status.path_delay_ps, status.sigma_path_delay_ps),
    ):
        yield _metric(f"{name}_seconds", meaning, _seconds(value_ps))
        yield _metric(f"{name}_uncertainty_seconds", "One sigma of that.", _seconds(sigma_ps))


def _metric(
    name: str, meaning: str, values: float | Mapping[str, float | None] | None, label: str | None = None
) -> Metric:
    """A value that is not known has no sample, so that nothing stale is graphed."""
    family = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    metric = family(f"pairlock_{name}", meaning, labels=[label] if label else [])
    for key, value in values.items() if isinstance(values, Mapping) else [("", values)]:
        if value is not None:
            metric.add_metric([key] if label else [], float(value))
    return metric


def _seconds(duration_ps: float | None) -> float | None:
    return None if duration_ps is None else duration_ps / PS_PER_S
