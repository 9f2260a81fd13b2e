"""Kriging is smooth and the field is not: paths through exact readings, and the height of their peak."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekrig as ok

x, y = np.array([0.5, 2, 3.5, 6, 7, 9.5]), np.array([0.2, 1.1, 0.9, -0.8, -0.3, 0.7])
model = ok.Model(["x"], covariance=ok.Matern(nu=1.5, variance=1.0, scale=1.5), noise=0)
model.observe(x[:, None], y)

at = np.linspace(0, 10, 201)
prediction = model.predict(at[:, None])
paths = model.simulate(at[:, None], 2000, seed=0)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), width_ratios=(2, 1), layout="constrained")
left.fill_between(at, *prediction.interval(0.95), color="0.9", label="95% interval")
left.plot(at, paths[:5].T, linewidth=0.8)
left.plot(at, prediction.mean, "k", label="kriging mean")
left.plot(x, y, "ko", label="readings")
left.set(title="Five realizations", xlabel="x", ylabel="y")
left.legend(loc="lower left")
right.hist(paths.max(axis=1), bins=40)
right.axvline(prediction.mean.max(), color="k", label="peak of the mean")
right.set(title="Peak of each realization", xlabel="y", ylabel="realizations")
right.legend()
figure.savefig("simulation.png")
