"""A sensor that spikes now and then, and once really changes."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekrig as ok

rng = np.random.default_rng(0)
t = np.arange(120.0)
y = np.sin(t / 12) + 2.5 * (t >= 80) + rng.normal(0, 0.08, len(t))
y[[15, 37, 58]] += [4, -3, 5]

plt.plot(t, y, "k.", label="readings")
for robust in (False, True):
    model = ok.Model(["t"], covariance=ok.Matern(1.5, 1, 20), noise=0.0064, robust=robust)
    model.observe(t, y)
    plt.plot(t, model.predict(t).mean, label="robust" if robust else "plain")
plt.plot(t[model.outliers], y[model.outliers], "rx", markersize=10, label="flagged")
plt.legend()
plt.savefig("robust.png")
