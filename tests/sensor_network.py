"""A small network of dust sensors, and one served model that listens to it."""

import math
from datetime import UTC, datetime

FUTURE = "2099-01-01T00:00:00Z"
FUTURE_LINE = "air,sensor=s0 pm10=20 4070908800000000000"
SENSORS = {f"s{i}": {"x": i % 4, "y": i // 4} for i in range(12)}
SPEC = {
    "factors": ["x", "y", "time"],
    "responses": ["pm10"],
    "window": "7d",
    "sensors": SENSORS,
    "noise": 1,
    "covariance": {"family": "exponential", "variance": 50, "scale": [5, 5, "6h"]},
}


def seconds(hour):
    return 1_790_000_000 + 3600 * hour


def stamp(hour):
    return datetime.fromtimestamp(seconds(hour), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def readings(hour):
    """About 20 for each sensor."""
    return {name: round(20 + 3 * math.sin(at["x"] / 2 + hour / 5) + at["y"], 2) for name, at in SENSORS.items()}


def rows(*hours, **stuck):
    """The readings as records. A keyword gives a sensor a fixed value."""
    return [
        {"sensor": sensor, "time": stamp(hour), "pm10": value}
        for hour in hours
        for sensor, value in (readings(hour) | stuck).items()
    ]


def lines(*hours, **stuck):
    """The same in line protocol."""
    return [
        f"air,sensor={sensor} pm10={value} {seconds(hour) * 10**9}"
        for hour in hours
        for sensor, value in (readings(hour) | stuck).items()
    ]


class Air:
    """The model "air" of a running service."""

    path = "/v1/models/air"

    def __init__(self, service):
        self.service = service

    def create(self, **keys):
        return self.call("PUT", "", SPEC | keys)

    def call(self, method, tail="", body=None, **options):
        return self.service.call(method, self.path + tail, body, **options)

    def request(self, method, tail="", body=None, **options):
        return self.service.http.request(method, self.path + tail, json=body, **options)

    def observe(self, records, **options):
        return self.call("POST", "/observations", records, **options)

    def write(self, text_lines):
        self.service.call("POST", "/api/v2/write", content="\n".join(text_lines))

    def held(self):
        return self.call("GET")["observations"]

    def mean_at(self, x, y, hour):
        return self.call("POST", "/predict", [{"x": x, "y": y, "time": stamp(hour)}])["mean"][0]

    def sensors(self):
        return {sensor["id"]: sensor for sensor in self.call("GET", "/sensors")}

    def rejected(self):
        """The oldest first."""
        return [note for note in self.service.call("GET", "/v1/rejected?limit=1000") if note["model"] == "air"][::-1]
