"""From the trials so far to the next point, the best one, and whether to go on."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from onlinekrig.arrays import Bools, Floats
from onlinekrig.design import criteria, search
from onlinekrig.design.criteria import Term
from onlinekrig.design.plan import Contour, StudyPlan
from onlinekrig.design.space import Params
from onlinekrig.design.surrogate import Learner, Surrogate
from onlinekrig.design.trials import Best, Outlook, Trial

_POOL = 1024
_SAME = 1e-5  # a nearer point, in the unit cube, would be a repeat
_FOCUS = 400  # points among which variance reduction is weighed


class Advisor:
    """It remembers nothing but its last fits, which only make the next ones quicker."""

    def __init__(self, plan: StudyPlan) -> None:
        self.plan, self.space = plan, plan.space
        self._objective = Learner(plan.space, plan.noise) if plan.optimizes else Learner(plan.space, plan.noise, (0.0,))
        self._limited = {name: Learner(plan.space, 0.0 if plan.noise == 0 else None, (0.0,)) for name in plan.limits}
        self._success = Learner(plan.space, 0.02, (0.0,), may_be_smooth=False)

    def suggest(self, trials: Sequence[Trial]) -> Params | None:
        """None if every allowed point has been tried."""
        plan, random = self.plan, np.random.default_rng([self.plan.seed, len(trials)])
        taken = self._points([t for t in trials if t.status != "expired"])
        done = [trial for trial in trials if trial.status == "done"]
        pool = plan.candidate_points if plan.candidates else plan.region.sample(_POOL, random)
        if len(taken) < plan.initial or len({trial.value for trial in done}) < 2 or len(done) < 3:
            pool, values = self._filling(trials, taken, pool, random)
        else:
            pool, values = self._scored(trials, pool, random, polish=len(trials) % 4 == 3)
        order = np.lexsort((-values, self._doomed(trials, pool)))
        # Under noise a finished point may be run again, once nothing else is left.
        for avoided in (taken, self._points([t for t in trials if t.status in ("pending", "failed")]))[
            : 1 + (plan.noise != 0)
        ]:
            for first in range(0, len(order), 64):
                fresh = order[first : first + 64][
                    self.space.distances(pool[order[first : first + 64]], avoided) > (0 if plan.candidates else _SAME)
                ]
                if len(fresh):
                    return dict(plan.candidates[fresh[0]]) if plan.candidates else self.space.decode(pool[fresh[0]])
        return None

    def best(self, trials: Sequence[Trial]) -> Best | None:
        """Among the trials that keep the limits; under noise, by the model and not by luck."""
        plan, allowed = self.plan, self._feasible(trials)
        if not allowed or not plan.optimizes:
            return None
        y = plan.sign * np.array([trial.value for trial in allowed])
        mean, deviation = y, np.full(len(y), np.nan if plan.noise is None else np.sqrt(plan.noise))
        if plan.noise != 0 and len({trial.value for trial in trials if trial.status == "done"}) > 2:
            model = self._fitted(trials)
            moments = model.moments(self._points(allowed))
            low, mean, high = (
                model.warp.inverse(moments.mean + side * np.sqrt(moments.variance)) for side in (-1, 0, 1)
            )
            deviation = (high - low) / 2
        at = int(np.argmin(mean))
        return Best(
            allowed[at].id,
            dict(allowed[at].params),
            float(plan.sign * y[at]),
            float(plan.sign * mean[at]),
            float(deviation[at]),
        )

    def outlook(self, trials: Sequence[Trial]) -> Outlook:
        plan, done = self.plan, [trial for trial in trials if trial.status == "done"]
        y = np.array([trial.value for trial in done], float)
        if len(done) < max(plan.initial, 3) + 3 or not np.ptp(y) or (plan.optimizes and not self._feasible(trials)):
            return Outlook(False, np.nan, "There are too few usable results to tell whether more runs will pay.")
        random, model = np.random.default_rng(plan.seed), self._fitted(trials)
        pool = plan.candidate_points if plan.candidates else plan.region.sample(4 * _POOL, random)
        if isinstance(plan.goal, Contour):
            remaining = float(
                criteria.misclassification(model, pool, float(model.warp(np.array(plan.goal.level)))).mean()
            )
            converged, text = (
                remaining < 0.002,
                f"About {remaining:.2%} of the space is expected on the wrong side of the contour.",
            )
        elif plan.optimizes:
            finished = [trial for trial in trials if trial.status in ("done", "failed")]
            incumbent = model.moments(self._points(self._feasible(trials))).mean.min()
            points, values = self._scored(finished, pool, random, polish=False)
            gain = np.exp(values[~self._doomed(trials, points)].max(initial=-np.inf))
            remaining = float(model.warp.inverse(incumbent) - model.warp.inverse(incumbent - gain))
            converged = remaining <= 1e-3 * abs(
                np.median(y[: max(plan.initial, 3)]) - plan.sign * model.warp.inverse(incumbent)
            )
            text = f"One more run is expected to improve {plan.response} by {remaining:.2g}."
        else:
            remaining = float(np.sqrt(model.moments(pool).variance.mean()) * model.warp.size)
            converged, text = (
                remaining < 0.02 * y.std(),
                f"Predictions of {plan.response} are uncertain by about {remaining:.2g}.",
            )
        return Outlook(
            bool(converged), remaining, f"{text} More runs are {'unlikely' if converged else 'likely'} to pay."
        )

    def _points(self, trials: Sequence[Trial]) -> Floats:
        return self.space.encode([trial.params for trial in trials])

    def _feasible(self, trials: Sequence[Trial]) -> list[Trial]:
        done = [trial for trial in trials if trial.status == "done"]
        limits = [
            (name, -np.inf if low is None else low, np.inf if high is None else high)
            for name, (low, high) in self.plan.limits.items()
        ]
        allowed = self.plan.region.holds(self._points(done), 1e-3)  # a person at a bench rounds
        return [
            t
            for t, holds in zip(done, allowed, strict=True)
            if holds and all(low <= t.values[name] <= high for name, low, high in limits)
        ]

    def _fitted(self, trials: Sequence[Trial]) -> Surrogate:
        done = [trial for trial in trials if trial.status == "done"]
        return self._objective.fit(self._points(done), self.plan.sign * np.array([trial.value for trial in done]))

    def _filling(
        self, trials: Sequence[Trial], taken: Floats, pool: Floats, random: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The next point of a Sobol sequence where the whole cube is allowed; else the farthest one."""
        plan = self.plan
        if plan.candidates or len(plan.region.rows):  # the farthest of a few, as of all it would always be a corner
            values = np.full(len(pool), -1.0) - random.random(len(pool))
            few = random.permutation(len(pool))[:16]
            values[few] = np.minimum(self.space.distances(pool[few], taken), 1e9)
            return pool, values
        from scipy.stats import qmc  # slow to import

        sequence = qmc.Sobol(len(self.space.names), rng=np.random.default_rng(plan.seed))
        points = sequence.random_base2((len(trials) + 8).bit_length())[len(trials) :]
        pool = np.vstack([self.space.from_cube(points[:8]), pool])
        return pool, -np.arange(len(pool), dtype=float)

    def _doomed(self, trials: Sequence[Trial], pool: Floats) -> Bools:
        """Points that lie clearly nearer to failures than to any success come last. A criterion alone
        would go back to them, as what is never measured stays promising.
        """
        failed, done = (
            self._points([trial for trial in trials if trial.status == status]) for status in ("failed", "done")
        )
        if not len(failed) or not len(done):
            return np.zeros(len(pool), bool)
        return self.space.distances(pool, failed) < 0.7 * self.space.distances(pool, done)

    def _survival(self, trials: Sequence[Trial]) -> list[Term]:
        """The chance that a run succeeds, from a model of the outcomes as ±1. No value is made up."""
        ended = [trial for trial in trials if trial.status in ("done", "failed")]
        outcomes = np.array([1.0 if trial.status == "done" else -1.0 for trial in ended])
        if len(set(outcomes)) < 2:
            return []
        model = self._success.fit(self._points(ended), outcomes)
        # Raised to a power, or the wide uncertainty where all runs fail would outweigh it.
        return [(model, partial(criteria.log_beyond, float(model.warp(np.array(0.0))), 1.0, 0.0, 6.0))]

    def _scored(
        self, trials: Sequence[Trial], pool: Floats, random: np.random.Generator, polish: bool
    ) -> tuple[Floats, Floats]:
        plan, done = self.plan, [trial for trial in trials if trial.status == "done"]
        x, pending = self._points(done), self._points([trial for trial in trials if trial.status == "pending"])
        model = self._fitted(trials).believing(
            self._points([trial for trial in trials if trial.status in ("pending", "failed")])
        )
        terms = self._survival(trials)
        for name, learner in self._limited.items():
            terms += criteria.within(
                learner.fit(x, np.array([trial.values[name] for trial in done])).believing(pending), *plan.limits[name]
            )
        if plan.goal == "explore" or isinstance(plan.goal, Contour):
            return self._informative(model, terms, pool, random)
        allowed = np.vstack(
            [self._points(self._feasible(trials)), pending[criteria.total(terms, pending)[0] > np.log(0.5)]]
        )
        centres = x
        if plan.optimizes and len(allowed):
            means = model.moments(allowed).mean
            centres = allowed[np.argsort(means)[[0, 0, *range(min(len(means), 3))]]]
            # Expected improvement prefers a faint hope far away to a small sure gain, so now and
            # then an exact study looks at the model with little of its uncertainty.
            polish &= plan.noise == 0 and not plan.candidates and not len(pending) and len(done) > 5 * x.shape[1] + 5
            terms.append(
                (model, partial(criteria.log_improvement, float(means.min()), model.noise, 0.1 if polish else 1.0))
            )
        else:  # until a run keeps the limits, only the chance of that counts
            terms.append((model, criteria.log_variance))
        if plan.candidates:
            return pool, np.concatenate(
                [criteria.total(terms, part)[0] for part in np.array_split(pool, len(pool) // 4096 + 1)]
            )
        pool = np.vstack([pool, search.near(plan.region, centres, _POOL // 2, random)])
        values = criteria.total(terms, pool)[0]
        peaks = search.climbed(terms, plan.region, pool, values)
        return np.vstack([peaks, pool]), np.concatenate([criteria.total(terms, peaks)[0], values])

    def _informative(
        self, model: Surrogate, terms: list[Term], pool: Floats, random: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Integrated variance reduction; for a contour, over the points whose side is in doubt."""
        plan, goal = self.plan, self.plan.goal
        if not plan.candidates and isinstance(goal, Contour):
            pool = np.vstack([pool, plan.region.sample(4 * _POOL, random)])
        chance = criteria.total(terms, pool)[0]
        variance, weights = model.moments(pool).variance, np.exp(chance - chance.max())
        if isinstance(goal, Contour):
            doubt = weights * (
                criteria.misclassification(model, pool, float(model.warp(np.array(goal.level))))
                + 1e-12 * variance / variance.max()
            )
            references = tried = np.argsort(-doubt)[:_FOCUS]
            weights = doubt / variance
        else:
            references, tried = random.permutation(len(pool))[:_POOL], np.argsort(-variance * weights)[: 2 * _FOCUS]
        values = np.full(len(pool), -1e6) + np.log(variance)
        values[tried] = (
            criteria.log_variance_reduction(model, pool[tried], pool[references], weights[references]) + chance[tried]
        )
        return pool, values
