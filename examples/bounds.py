"""A dose-response curve that must rise, and stay between 0 and 1."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekrig as ok

dose = np.array([0, 1, 2.2, 3.8, 4.4, 5, 5.6, 7.2, 8.6, 10])
effect = np.array([0.02, 0.0, 0.04, 0.02, 0.2, 0.8, 0.99, 0.95, 1.0, 0.97])
at = np.linspace(0, 10, 300)

ways = {
    "kriging": {},
    "non-negative weights": {"method": "nonnegative"},
    "bounded and rising": {"bounds": [ok.Bound(0, 1), ok.Bound(lower=0, slope="dose")]},
}
for name, options in ways.items():
    model = ok.Model(["dose"], covariance=ok.Matern(2.5, 0.2, 2), noise=0.0005, **options)
    model.observe(dose, effect)
    plt.plot(at, model.predict(at).mean, label=name)
plt.plot(dose, effect, "ko", label="readings")
plt.hlines([0, 1], 0, 10, "grey", ":")
plt.xlabel("dose")
plt.ylabel("effect")
plt.legend()
plt.savefig("bounds.png")
