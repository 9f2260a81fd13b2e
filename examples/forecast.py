"""Learn how a tank's level follows its pump, and forecast it under a planned schedule."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekrig as ok

rng = np.random.default_rng(0)
pump, level, now = np.repeat(rng.uniform(0.2, 1, 30), 5), np.ones(150), 120
for t in range(1, len(level)):
    level[t] = level[t - 1] + pump[t] - 0.5 * np.sqrt(level[t - 1]) + rng.normal(0, 0.04)

forecaster = ok.Forecaster("level", lags=1, inputs={"pump": [0]}, covariance=ok.Gaussian())
forecaster.observe(level[:now], {"pump": pump[:now]})
ahead = forecaster.forecast(len(level) - now, {"pump": pump[now:]})

steps = np.arange(len(level))
plt.plot(steps[70:], level[70:], "k.", label="readings")
plt.plot(steps[now:], ahead.mean, label="forecast")
plt.fill_between(steps[now:], *ahead.interval(0.95), alpha=0.3, label="95% interval")
plt.axvline(now - 0.5, color="grey", linestyle=":")
plt.xlabel("step")
plt.ylabel("level")
plt.legend()
plt.savefig("forecast.png")
