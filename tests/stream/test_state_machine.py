"""Any sequence of changes leaves a model equal to a dense solve on the rows that it should hold."""

import tempfile
from pathlib import Path

import numpy as np
from hypothesis import settings, strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import dense
import onlinekrig as ok

PLACES = np.random.default_rng(0).random((25, 2))  # few, so that replicates are common
AT = np.random.default_rng(1).random((12, 2))
values = st.floats(-5, 5)


class Stream(RuleBasedStateMachine):
    neighbors = None

    @initialize(window=st.sampled_from([None, 12]), estimated=st.booleans())
    def start(self, window, estimated):
        scale = ok.Estimate(0.3, (0.1, 1)) if estimated else 0.3
        self.model = ok.Model(
            ["a", "b"], covariance=ok.Matern(1.5, 2, scale), noise=0.05, neighbors=self.neighbors, window=window
        )
        self.window, self.held, self.snapshots = window, {}, []
        self.estimated, self.random = estimated, np.random.default_rng(0)

    def distinct(self, y):
        """A model that estimates counts a copy of a reading once, which the dense solve does not."""
        return y + self.random.random() if self.estimated else y

    @rule(
        rows=st.lists(st.tuples(st.integers(0, 24), values), min_size=1, max_size=9),
        noise=st.sampled_from([None, 0.02, 0.5]),
    )
    def observe(self, rows, noise):
        rows = [(place, self.distinct(y)) for place, y in rows]
        seen = self.model.observe(PLACES[[place for place, _ in rows]], [y for _, y in rows], noise=noise)
        self.held |= {int(i): (place, y, noise or 0.05) for i, (place, y) in zip(seen.ids, rows, strict=True)}
        self.held = dict(sorted(self.held.items())[-(self.window or len(self.held)) :])

    @precondition(lambda self: self.held)
    @rule(data=st.data())
    def forget(self, data):
        ids = data.draw(st.lists(st.sampled_from(sorted(self.held)), min_size=1, max_size=6, unique=True))
        self.model.forget(ids)
        self.held = {i: row for i, row in self.held.items() if i not in ids}

    @precondition(lambda self: self.held)
    @rule(data=st.data(), y=values)
    def correct(self, data, y):
        chosen = data.draw(st.sampled_from(sorted(self.held)))
        y = self.distinct(y)
        self.model.correct([chosen], [y])
        self.held[chosen] = (self.held[chosen][0], y, self.held[chosen][2])

    @rule()
    def refit(self):
        self.model.fit()

    @rule()
    def save_and_load(self):
        with tempfile.TemporaryDirectory() as folder:
            self.model.save(Path(folder, "model.krig"))
            self.model = ok.load(Path(folder, "model.krig"))

    @rule()
    def take_snapshot(self):
        self.snapshots = [*self.snapshots[-1:], (self.model.snapshot(), self.model.predict(AT))]

    @invariant()
    def equals_a_dense_solve(self):
        assert self.model.ids.tolist() == sorted(self.held)
        for snapshot, then in self.snapshots:
            np.testing.assert_array_equal(snapshot.predict(AT).mean, then.mean)
        if not self.held:
            assert (self.model.predict(AT).status == ok.Status.EMPTY).all()
            return
        place, y, noise = map(np.array, zip(*self.held.values(), strict=True))
        kernel = dense.matern(1.5, 2, self.model.covariance.scale)
        dense.assert_matches(self.model.predict(AT), dense.krige(kernel, PLACES[place], y, AT, noise))


class LocalStream(Stream):
    neighbors = 60


TestExact, TestLocal = Stream.TestCase, LocalStream.TestCase
TestExact.settings = TestLocal.settings = settings(max_examples=25, stateful_step_count=25)
