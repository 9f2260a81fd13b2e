"""Speed and acceleration from noisy positions, knowing that the body starts at rest."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekrig as ok

rng = np.random.default_rng(0)
t, at = rng.uniform(0, 10, 60), np.linspace(0, 10, 300)
position = np.cos(t) + rng.normal(0, 0.1, 60)

model = ok.Model(["t"], covariance=ok.Gaussian(variance=1.0, scale=1.8), noise=0.1**2)
model.observe(t, position)
model.observe(ok.Derivative([0.0], "t"), [0.0], noise=0)

figure, axes = plt.subplots(3, sharex=True, layout="constrained")
for order, name in enumerate(["position", "speed", "acceleration"]):
    p = model.predict(ok.Derivative(at, "t", order) if order else at)
    axes[order].fill_between(at, p.mean - 2 * p.std, p.mean + 2 * p.std, alpha=0.25)
    axes[order].plot(at, p.mean, label="mean ± 2 std")
    axes[order].plot(at, np.cos(at + order * np.pi / 2), "k--", linewidth=1, label="truth")
    axes[order].set(ylabel=name, xlabel="t" if order == 2 else "")
axes[0].plot(t, position, "k.", markersize=3)
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
figure.savefig("derivatives.png")
