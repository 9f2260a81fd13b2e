"""Five days of temperatures at irregular times, and a forecast that keeps the daily cycle."""

import matplotlib.dates as dates
import matplotlib.pyplot as plt
import numpy as np

import onlinekrig as ok

rng = np.random.default_rng(0)
at = np.arange("2024-06-01", "2024-06-08", 20, dtype="datetime64[m]")
days = (at - at[0]) / np.timedelta64(1, "D")
truth = 14 + 4 * np.exp(-np.cos(2 * np.pi * (days - 0.1))) + 2 * np.sin(days)
read = rng.choice(np.flatnonzero(days < 5), 70, replace=False)
readings = truth[read] + rng.normal(0, 0.4, 70)

cycle = ok.Periodic(period="1d", variance=12.0, scale=1.2)
weather = ok.Matern(nu=1.5, variance=4.0, scale="2d")
model = ok.Model(["time"], "temperature", covariance=cycle + weather, noise=0.4**2)
model.observe({"time": at[read], "temperature": readings})
p = model.predict({"time": at})

figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
ax.fill_between(at, p.mean - 2 * p.std, p.mean + 2 * p.std, alpha=0.25)
ax.plot(at, p.mean, label="mean ± 2 std")
ax.plot(at, truth, "k--", linewidth=1, label="truth")
ax.plot(at[read], readings, "k.", label="readings")
ax.set_ylabel("°C")
ax.xaxis.set_major_formatter(dates.DateFormatter("%d %b"))
figure.legend(loc="outside upper center", ncols=3)
figure.savefig("periodic_time.png")
