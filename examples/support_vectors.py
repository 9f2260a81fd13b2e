"""Support vectors limit the pull of a wild reading, which kriging follows."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekrig as ok

rng = np.random.default_rng(0)
x, at = np.linspace(0, 10, 60), np.linspace(0, 10, 300)
y = np.sin(x) + rng.normal(0, 0.1, len(x))
y[[12, 31, 45]] += [2.5, -3, -2.5]

plt.plot(x, y, "k.", label="readings")
plt.plot(at, np.sin(at), "k:", label="truth")
for name, method in ("kriging", "kriging"), ("support vectors", ok.SupportVectors(C=5, epsilon=0.1)):
    model = ok.Model(["x"], covariance=ok.Matern(2.5, 1, 2), noise=0.01, method=method)
    model.observe(x, y)
    mean = model.predict(at).mean
    plt.plot(at, mean, label=name)
plt.fill_between(at, mean - 0.1, mean + 0.1, color="C1", alpha=0.25, label="errors that are free")
plt.xlabel("x")
plt.legend()
plt.savefig("support_vectors.png")
