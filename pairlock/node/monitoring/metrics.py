"""A status snapshot as Prometheus metrics, in base units."""

from collections.abc import Iterator, Mapping

import attrs
from prometheus_client import generate_latest
from prometheus_client.core import CollectorRegistry, CounterMetricFamily, GaugeMetricFamily, Metric

from pairlock.common.units import PS_PER_S
from pairlock.node.status import Status
from pairlock.sync.states import State

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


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
    yield _metric("locked", "1 while tracking, with a current estimate.", status.locked)
    yield _metric("state", "1 for the present state.", states, "state")
    yield _metric("uptime_seconds", "Time since the node started.", status.uptime_s)
    yield _metric("offset_seconds", "B's clock less A's.", _seconds(status.offset_ps))
    yield _metric("offset_uncertainty_seconds", "One sigma of the offset.", _seconds(status.sigma_offset_ps))
    yield _metric("estimate_age_seconds", "Time since the offset was last updated.", status.estimate_age_s)
    yield _metric("frequency_ratio", "How much faster B's clock runs.", status.frequency)
    yield _metric("frequency_uncertainty_ratio", "One sigma of the frequency.", status.sigma_frequency)
    yield _metric("singles_hertz", "Click rate of each site.", singles, "side")
    yield _metric("pairs_hertz", "Rate of true pairs.", status.pairs_per_s)
    yield _metric("accidentals_hertz", "Rate of chance coincidences.", status.accidentals_per_s)
    yield _metric("peak_fwhm_seconds", "Width of the coincidence peak.", _seconds(status.peak_fwhm_ps))
    yield _metric("window_seconds", "Full width of the coincidence window.", _seconds(status.window_ps))
    yield _metric("events_total", "Clicks read at this site.", status.events)
    yield _metric("pairs_total", "Pairs delivered.", status.pairs)
    yield _metric("dropped_total", "What was dropped.", status.dropped, "reason")
    yield _metric("faults_total", "Faults met.", status.faults, "kind")
    yield _metric("queue_fill_ratio", "How full each queue is.", status.queues, "queue")
    yield _metric("disk_writable", "0 while the disk refuses writes.", status.disk_fault is None)
    yield _metric("link_up", "1 while the peer is connected.", link.connected)
    yield _metric("link_round_trip_seconds", "Round trip to the peer.", link.round_trip_s)
    yield _metric("link_reconnections_total", "Connections after the first.", link.reconnections)
    yield _metric("link_rekeys_total", "Renewals of the traffic keys.", link.rekeys)
    yield _metric("link_rejected_clients_total", "Clients turned away.", link.rejected_clients)
    yield _metric("link_sent_bytes_total", "Bytes sent to the peer.", link.bytes_sent)
    yield _metric("link_received_bytes_total", "Bytes received from the peer.", link.bytes_received)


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
