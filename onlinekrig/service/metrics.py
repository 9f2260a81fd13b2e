"""What /metrics reports."""

from contextlib import suppress

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from onlinekrig_workers.refit_scheduler import OUTCOMES


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"onlinekrig_{name}", text, labels, registry=self.registry)

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(f"onlinekrig_{name}", text, labels, registry=self.registry)

        self.readings = counter("readings", "Observations committed to the log.", "model")
        self.anomalies = counter("anomalies", "Readings whose score passed the model's threshold.", "model")
        self.rejected = counter("rejected", "Messages and readings that could not be used.", "source")
        self.refits = counter("refits", "Refits by outcome.", "model", "outcome")
        self.held = gauge("observations", "Observations that a model holds.", "model")
        self.set_aside = gauge("set_aside", "Readings that a model has ever set aside.", "model", "reason")
        self.sensors = gauge("sensors", "A model's sensors by their health.", "model", "status")
        self.queued = gauge("queued_rows", "Rows waiting for a model's writer.", "model")
        self.alerts = gauge("alerts", "Open alerts.", "model", "rule")
        self.alert_rules = gauge("alert_rules", "1 for the state that a rule is in.", "model", "rule", "state")
        self.alerts_waiting = gauge("alerts_waiting", "Messages that a receiver has yet to take.", "receiver")
        self.alerts_dropped = gauge("alerts_dropped", "Messages that a receiver never got.", "receiver")
        self.commit_seconds = Histogram(
            "onlinekrig_commit_seconds", "Time to make a group of changes durable.", registry=self.registry
        )
        self.request_seconds = Histogram(
            "onlinekrig_request_seconds", "Time to answer.", ("route", "status"), registry=self.registry
        )

    def forget_model(self, name: str) -> None:
        """Drop a deleted model's counters. Gauges are made anew whenever they are asked for."""
        counted = [(self.readings, [name]), (self.anomalies, [name])]
        counted += [(self.refits, [name, outcome]) for outcome in OUTCOMES]
        for counter, labels in counted:
            with suppress(KeyError):  # older versions of the library raise it for what was never counted
                counter.remove(*labels)
