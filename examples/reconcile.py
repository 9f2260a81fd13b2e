"""Six flow meters on a line that splits and joins again. One of them reads high."""

import matplotlib.pyplot as plt

import onlinekrig as ok

meters = ["feed", "left in", "right in", "left out", "right out", "product"]
balances = [[1, -1, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 1, 0, -1, 0], [0, 0, 0, 1, 1, -1]]
result = ok.reconcile([100.4, 59.7, 40.2, 64.9, 39.6, 99.8], noise=0.25, relations=balances)

plt.bar(meters, result.scores)
plt.ylabel("standard errors too high")
plt.title(f"Suspect: {meters[result.suspects[0]]}")
plt.savefig("reconcile.png")
