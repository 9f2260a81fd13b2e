"""Whether readings still arrive: the broker, its session, and each model's last reading."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from onlinekrig.service.broker import Broker
from onlinekrig.service.served import ServedModel


def summary(broker: Broker | None, models: Iterable[ServedModel]) -> dict[str, Any]:
    """For /healthz. Anyone may read that, so it names no model and no address."""
    arrivals = [model.last_reading_at for model in models if model.last_reading_at is not None]
    lost_since = None if broker is None else broker.lost_since  # read once, as another thread changes it
    mqtt = broker and {
        "connected": lost_since is None,
        "lost_seconds": _seconds_since(lost_since),
        "session_lost_seconds_ago": _seconds_since(broker.session_lost),
    }
    return {
        "status": "ok" if lost_since is None else "degraded",
        "mqtt": mqtt,
        "last_reading_seconds_ago": _seconds_since(max(arrivals, default=None)),
    }


class HealthMetrics(Collector):
    """The same for Prometheus, by model, and as it stands at each scrape."""

    def __init__(self, broker: Broker | None, models: Callable[[], Iterable[ServedModel]]) -> None:
        self._broker = broker
        self._models = models

    def collect(self) -> Iterator[GaugeMetricFamily]:
        ages = GaugeMetricFamily(
            "onlinekrig_last_reading_age_seconds", "Time since a model last accepted a reading.", labels=["model"]
        )
        for model in self._models():
            if (age := _seconds_since(model.last_reading_at)) is not None:
                ages.add_metric([model.name], age)
        yield ages
        if self._broker is not None:
            yield GaugeMetricFamily(
                "onlinekrig_mqtt_connected", "Whether the broker is connected.", int(self._broker.connected)
            )
            yield GaugeMetricFamily(
                "onlinekrig_mqtt_session_lost_timestamp_seconds",
                "When the broker was last found to have lost the session; zero for never.",
                self._broker.session_lost or 0,
            )


def _seconds_since(moment: float | None) -> float | None:
    """Never negative, even if the clock was put back."""
    return None if moment is None else round(max(time.time() - moment, 0.0), 3)
