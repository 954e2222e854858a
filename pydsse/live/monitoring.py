"""The service's health, for people as JSON and for Prometheus as metrics."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from pydsse.api.estimator import Update
from pydsse.errors import listing
from pydsse.live.engine import Loop
from pydsse.live.health import Fate, Health
from pydsse.live.inbox import Inbox
from pydsse.live.saver import Saver
from pydsse.live.view import LiveView, Publisher

_DELAYS_S = (0.005, 0.01, 0.015, 0.02, 0.03, 0.04, 0.05, 0.1, 0.25, 1, 2.5, 10)


@dataclass(eq=False)
class Vitals:
    """An `Observer` of the loop too."""

    sources: list[Health]
    inbox: Inbox
    loop: Loop
    saver: Saver
    view: LiveView
    publisher: Publisher | None

    def __post_init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        about = "From the last reading of an instant to its estimate."
        self._delay = Histogram("pydsse_delay_seconds", about, buckets=_DELAYS_S, registry=registry)
        ProcessCollector(registry=registry)
        registry.register(self)  # type: ignore[arg-type]

    def __call__(self, update: Update, delays: list[float]) -> None:
        for delay in delays:
            self._delay.observe(delay)

    def health(self) -> dict[str, Any]:
        """It is `failing` if it cannot estimate or save, and `degraded` if it does so on less."""
        sources, stride = [own.as_dict() for own in self.sources], self.loop.pace.stride
        failures = [text for text in (self.loop.trouble, self.saver.trouble) if text]
        doubts = [f"{own['name']}: {own['trouble']}" for own in sources if own["trouble"]]
        doubts += [f"It is behind, and estimates one in {stride} instants."] * (stride > 1)
        if waiting := self.view.waiting_for:
            doubts.append(f"No estimate yet. It waits for {listing(waiting, 6)}.")
        return {
            "status": "failing" if failures else "degraded" if doubts else "ok",
            "problems": failures + doubts,
            "estimates": self.view.n_estimates,
            "lost_readings": self.loop.ledger.n_lost,
            "lag_s": round(self.loop.pace.lag_s, 3),
            "sources": sources,
        }

    def _of_sources(self) -> Iterator[Metric]:
        labels = ["source", "outcome"]
        connected = GaugeMetricFamily("pydsse_source_connected", "1 or 0.", labels=["source"])
        received = CounterMetricFamily("pydsse_readings_received", "All.", labels=["source"])
        readings = CounterMetricFamily("pydsse_readings", "By what became of them.", labels=labels)
        messages = CounterMetricFamily(
            "pydsse_messages", "Frames, messages and files.", labels=labels
        )
        for own in (source.as_dict() for source in self.sources):
            connected.add_metric([name := own["name"]], own["connected"])
            received.add_metric([name], own["readings"]["received"])
            for outcome in map(str, Fate):
                readings.add_metric([name, outcome], own["readings"][outcome])
            for outcome in ("whole", "damaged"):
                messages.add_metric([name, outcome], own["messages"][outcome])
        yield from (connected, received, readings, messages)

    def collect(self) -> Iterator[Metric]:
        view, counts = self.view, self.loop.estimator.counts
        yield from self._of_sources()
        for name, about, count in (
            ("estimates", "Instants that were estimated.", view.n_estimates),
            ("failed_estimates", "Those that did not converge.", view.n_failed),
            ("alarms", "Those that failed the test for bad data.", view.n_alarms),
            ("events", "Events that were raised.", view.n_events),
            ("repeated_readings", "Used readings that were copies.", counts["repeated"]),
            ("lost_readings", "Those that the previous run did not save.", self.loop.ledger.n_lost),
            ("saves", "Whole saves.", self.saver.n_saves),
            ("unsaved_rows", "Rows that were lost while saving failed.", self.saver.n_dropped),
            ("unpublished", "Messages that were dropped.", getattr(self.publisher, "n_dropped", 0)),
        ):
            yield CounterMetricFamily(f"pydsse_{name}", about, count)
        for name, about, value in (
            ("queue", "Readings that wait, and 30 for each frame or message.", self.inbox.size),
            ("stride", "One in so many instants is estimated.", self.loop.pace.stride),
            ("saving_fails", "1 or 0.", bool(self.saver.trouble)),
            ("estimate_time_seconds", "The newest estimate's time, since 1970.", view.time_s),
        ):
            yield GaugeMetricFamily(f"pydsse_{name}", about, value)

    def metrics(self) -> bytes:
        return generate_latest(self._registry)
