"""An open and a closed curve through the same points."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekrig as ok

points = np.array([[0, 0], [2, -0.5], [4, 0.5], [3.5, 2.5], [2, 1.5], [0.5, 2.5]])
t = np.linspace(0, 1, 300)

plt.plot(*ok.Curve(points, closed=True)(t).T, label="closed")
plt.plot(*ok.Curve(points)(t).T, "--", label="open")
plt.plot(*points.T, "ko")
plt.legend()
plt.savefig("curve.png")
