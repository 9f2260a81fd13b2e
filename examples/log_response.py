"""A skewed, positive response: plain kriging's interval goes below zero, and the logarithm's does not."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekrig as ok

rng = np.random.default_rng(1)
x, at = 10 * rng.random((50, 1)), np.linspace(0, 10, 200)
y = np.exp(1 + 1.5 * np.sin(x[:, 0]) + rng.normal(0, 0.4, len(x)))

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for ax, transform in zip(axes, (None, "log"), strict=True):
    model = ok.Model(["x"], covariance=ok.Matern(nu=2.5), transform=transform)
    model.observe(x, y)
    reading = model.predict(at[:, None], include_noise=True)
    ax.fill_between(at, *reading.interval(0.9), alpha=0.25, label="90% of new readings")
    ax.plot(at, reading.mean, label="mean")
    ax.plot(at, reading.median, "--", label="median")
    ax.plot(x, y, "k.")
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.set(title=f"transform={transform!r}", xlabel="x")
axes[0].set(ylabel="concentration")
axes[0].legend()
figure.savefig("log_response.png")
