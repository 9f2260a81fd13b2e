"""A study with a cheap version that costs a tenth, against a study of the real version alone. One thread each.

Costs are in real runs. Regret is the true one of `study.best`, and every figure is a median over the seeds.
"""

import argparse
from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

import onlinekrig as ok
from common import row
from two_versions import AWKWARD, FURTHER, USUAL, Pair

COSTS = {"cheap": 1, "real": 10}
NEAR = 1e-3  # the regret to which the cost is measured
PARTS = {"usual": (USUAL, 0.5), "awkward": (AWKWARD, 1.0), "further": (FURTHER, 1.0)}  # and the share of the budget


@cache
def outcome(pair: Pair, seed: int, budget: float) -> tuple[float, float, float]:
    """The final regret, the cost of first running a real point that is `NEAR`, and the share spent on cheap runs."""
    names = [f"x{i}" for i in range(pair.factors)]
    space = dict.fromkeys(names, (0.0, 1.0)) | ({"by": ok.Fidelity(COSTS)} if pair.cheap else {})
    study = ok.Study(space, noise=None if pair.noise else 0, seed=seed)
    random = np.random.default_rng(seed)
    spent = dict.fromkeys(COSTS, 0)
    regret = cost_to_near = np.inf
    while regret > 1e-12:  # an optimum in a corner can be hit exactly
        (trial,) = study.ask()
        version = trial.params.get("by", "real")
        if sum(spent.values()) + COSTS[version] > budget * COSTS["real"]:
            break
        spent[version] += COSTS[version]
        x = np.array([trial.params[name] for name in names])
        if version == "cheap":
            study.tell(trial, pair.cheap(x) + pair.cheap_noise * random.normal())
            continue
        study.tell(trial, pair.real(x) + pair.noise * random.normal())
        regret = pair.real(x) - pair.minimum
        if regret < NEAR:
            cost_to_near = min(cost_to_near, sum(spent.values()) / COSTS["real"])
    best = np.array([study.best.params[name] for name in names])
    return max(pair.real(best) - pair.minimum, 0.0), cost_to_near, spent["cheap"] / sum(spent.values())


def compare(part: str, seeds: int) -> None:
    pairs, share = PARTS[part]
    print(f"\n## {part}")
    row("function", "cost alone", "regret", "cost with cheap", "regret", f"cost to {NEAR}: alone", "with", "on cheap")
    for name, pair in pairs.items():
        alone = np.median([outcome(pair._replace(cheap=None), seed, pair.budget) for seed in range(seeds)], axis=0)
        both = np.median([outcome(pair, seed, share * pair.budget) for seed in range(seeds)], axis=0)
        row(name, pair.budget, alone[0], share * pair.budget, both[0], alone[1], both[1], f"{both[2]:.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(PARTS)}")
    parser.add_argument("--seeds", type=int, default=10)
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"no part named {', '.join(unknown)}")
    with threadpool_limits(1):
        for part in given.parts or PARTS:
            compare(part, given.seeds)
