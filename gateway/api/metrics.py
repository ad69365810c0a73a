"""Figures for Prometheus, read when it asks. They name devices, rules and stations, and never a subject."""

import asyncio
from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING

from fastapi import APIRouter, Request, Response

from gateway.api import Core
from gateway.core import Gateway
from gateway.devices.device import Device
from schemas.streams import LOSS_PLACES

if TYPE_CHECKING:
    from prometheus_client import Metric

root_router = APIRouter(tags=["system"])

#: A name, its labels and its value. What an agent reported may be anything, and only numbers are kept.
Sample = tuple[str, dict[str, str], object]
_MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_QUANTILES = {"p50": "0.5", "p95": "0.95", "p99": "0.99", "max": "1"}
_HELP = {
    "bus_connected": "Whether the gateway is on the bus",
    "malformed_frames_total": "Frames that the gateway could not read",
    "gateway_lag_seconds": "How late the gateway's event loop last woke",
    "recordings_running": "Recordings under way",
    "live_readers": "Connections to the live socket",
    "station_lag_seconds": "How late a station's event loop last woke",
    "station_clock_uncertainty_seconds": "Of a station's clock against the gateway's",
    "device_online": "Whether a device is connected",
    "device_battery_ratio": "Charge left, where the device reports it",
    "spool_bytes": "Size of a device's spool",
    "spool_frames": "Frames that a device's spool still holds",
    "stream_nominal_rate_hertz": "A stream's sample rate as set",
    "stream_true_rate_hertz": "A stream's sample rate on the gateway's clock",
    "stream_clock_uncertainty_seconds": "Of a stream's sample times",
    "samples_received_total": "Samples that reached the gateway",
    "samples_resent_total": "Samples that came late, from a spool",
    "samples_lost_total": "Samples that are gone, by where they were lost",
    "samples_pending": "Samples that are missing, and may still be resent",
    "output_armed": "Whether an output is armed",
    "rule_firings_total": "Times that a rule fired",
    "rule_outcomes": "What came of a rule's firings. An unconfirmed one may be confirmed later",
    "rule_delay_seconds": "From a sample to its action, over a rule's last 1,000",
}


@root_router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def metrics(request: Request, gateway: Core) -> Response:
    """Rates, loss, spool depth, clock uncertainty, loop delay and event-loop lag, for Prometheus."""
    samples = [*_of_gateway(gateway), ("live_readers", {}, request.app.state.live.readers)]
    for device in list(gateway.registry.devices.values()):
        samples += _of_device(device)
        await asyncio.sleep(0)  # A large site must not hold up a rule.
    for rule in list(gateway.wiring.rules):
        samples += _of_rule(gateway, rule)
        await asyncio.sleep(0)
    return Response(await asyncio.to_thread(_Page(samples).text), media_type=_MEDIA_TYPE)


def _of_gateway(gateway: Gateway) -> Iterator[Sample]:
    yield "bus_connected", {}, gateway.bus.connected.is_set()
    yield "malformed_frames_total", {}, gateway.bus.malformed
    yield "gateway_lag_seconds", {}, gateway.lag_s
    yield "recordings_running", {}, len(gateway.recordings.running)
    # A station that has just restarted is listed twice for a moment, the newer run last.
    for name, beat in {station.name: station.beat for station in gateway.stations.live.values()}.items():
        yield "station_lag_seconds", {"station": name}, beat.lag_ms / 1000
        yield "station_clock_uncertainty_seconds", {"station": name}, beat.offset_error_ns / 1e9


def _of_device(device: Device) -> Iterator[Sample]:
    labels, view = {"device": device.name}, device.view()
    yield "device_online", labels, device.online
    if device.is_output:
        yield "output_armed", labels, device.served and device.gate.get("armed") is True
    if device.presence and device.served:
        yield "device_battery_ratio", labels, _over(view["battery_percent"], 100)
        yield "spool_bytes", labels, device.status.get("spool_bytes")
        yield "spool_frames", labels, sum(end - start for start, end in device.presence.beat.held)
    for name, stream in view["streams"].items():
        labels = {"device": device.name, "stream": name}
        yield "stream_nominal_rate_hertz", labels, stream["rate_hz"]
        yield "samples_received_total", labels, stream["received"]
        yield "samples_resent_total", labels, stream["resent"]
        yield "samples_pending", labels, stream["pending"]
        for place in LOSS_PLACES:
            yield "samples_lost_total", {**labels, "place": place}, stream["lost_by_place"].get(place, 0)
        if device.online:
            yield "stream_true_rate_hertz", labels, stream.get("true_rate_hz")
            yield "stream_clock_uncertainty_seconds", labels, _over(stream.get("clock_error_ms"), 1000)


def _of_rule(gateway: Gateway, rule: str) -> Iterator[Sample]:
    view = gateway.routing.outcomes.view(rule)
    yield "rule_firings_total", {"rule": rule}, view["counts"].pop("fired")
    for outcome, count in view["counts"].items():
        yield "rule_outcomes", {"rule": rule, "outcome": outcome}, count
    for key, delay_ms in (view["delay_ms"] or {}).items():
        yield "rule_delay_seconds", {"rule": rule, "quantile": _QUANTILES[key]}, delay_ms / 1000


def _over(value: object, divisor: float) -> float | None:
    return value / divisor if isinstance(value, int | float) else None


class _Page:
    def __init__(self, samples: list[Sample]) -> None:
        self._samples = samples

    def text(self) -> bytes:
        from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        return generate_latest(registry)

    def collect(self) -> Iterator["Metric"]:
        from prometheus_client import Metric

        by_name = defaultdict(list)
        for name, labels, value in self._samples:
            if isinstance(value, int | float):
                by_name[name].append((labels, float(value)))
        for name, rows in by_name.items():
            kind = "counter" if name.endswith("_total") else "gauge"
            metric = Metric(f"bodybus_{name.removesuffix('_total')}", _HELP[name], kind)
            for labels, value in rows:
                metric.add_sample(f"bodybus_{name}", labels, value)
            yield metric
