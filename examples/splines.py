"""Linear interpolation, the natural cubic spline and a smoothing spline are all kriging."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekrig as ok

rng = np.random.default_rng(1)
x = np.linspace(0, 10, 14) + rng.uniform(-0.25, 0.25, 14)
y = np.sin(x) + rng.normal(0, 0.3, 14)
at = np.linspace(-0.5, 10.5, 400)
splines = {"linear": (1, 0.0), "natural cubic": (3, 0.0), "smoothing": (3, 0.09)}

figure, axes = plt.subplots(3, sharex=True, sharey=True, layout="constrained")
for ax, (name, (exponent, noise)) in zip(axes, splines.items(), strict=True):
    model = ok.Model(["x"], covariance=ok.Power(exponent, variance=0.08, scale=1.0), noise=noise)
    model.observe(x, y)
    p = model.predict(at)
    ax.fill_between(at, p.mean - 2 * p.std, p.mean + 2 * p.std, alpha=0.25)
    ax.plot(at, p.mean, x, y, "k.")
    ax.set_title(f"{name} spline ± 2 std")
figure.savefig("splines.png")
