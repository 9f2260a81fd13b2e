"""Drag grows with the square of speed. The drift holds that law, and the field what it misses."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekrig as ok

rng = np.random.default_rng(0)
speed, at = rng.uniform(0, 6, 25), np.linspace(0, 10, 300)
drag = 0.4 * speed**2 + np.sin(2 * speed) + rng.normal(0, 0.3, 25)

figure, ax = plt.subplots(layout="constrained")
for name, drift, variance, scale in [("black", 0, 40.0, 3.0), ("grey", ["1", "v^2"], 0.8, 1.0)]:
    model = ok.Model(["v"], covariance=ok.Matern(2.5, variance, scale), noise=0.09, drift=drift)
    model.observe(speed, drag)
    p = model.predict(at)
    ax.fill_between(at, p.mean - 2 * p.std, p.mean + 2 * p.std, alpha=0.25)
    ax.plot(at, p.mean, label=f"{name} box ± 2 std")
law = model.drift_estimate()
ax.plot(at, 0.4 * at**2 + np.sin(2 * at), "k--", linewidth=1, label="truth")
ax.plot(speed, drag, "k.")
ax.set_title(f"Coefficient of v²: {law.coefficients[1]:.2f} ± {law.std[1]:.2f} (truly 0.40)")
ax.set(xlabel="speed v", ylabel="drag")
ax.legend()
figure.savefig("grey_box.png")
