from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import dense
import onlinekrig as ok
from onlinekrig.fitting.exact import ExactCriterion
from onlinekrig.fitting.template import Template
from onlinekrig.fitting.vecchia import Conditionals, VecchiaCriterion
from onlinekrig.model import state_of

E = ok.Estimate
FORMS = {
    "matern": (ok.Matern(scale=[None, None], angle=E(20)), 1),
    "nested": (ok.Exponential() + ok.Gaussian(scale=[None, None]) * ok.Periodic(E(0.4), on="a") + ok.Nugget(), 1),
    "intrinsic": (ok.Power(E(2.5), scale=[None, None]), 1),
    "coregional": (ok.Coregional(ok.Matern(1.5), delay={"a": [0, E(0.05)]}) + ok.Exponential(), 2),
}


def criterion_of(model, vecchia, neighbours=30):
    problem = state_of(model).problem()
    template = Template(state_of(model).setup.covariance, problem)
    like = problem.prior(*template.build(template.start))
    if vecchia:
        return VecchiaCriterion(template, like, Conditionals.choose(problem, like, 1000, neighbours))
    return ExactCriterion(template, like)


def assert_gradient(criterion, rng):
    theta = criterion.template.start + rng.normal(0, 0.05, len(criterion.template.start))
    steps = 1e-5 * np.eye(len(theta))
    expected = [(criterion(theta + h, False)[0] - criterion(theta - h, False)[0]) / 2e-5 for h in steps]
    np.testing.assert_allclose(criterion(theta)[1], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("name", "vecchia"), [("reml", False), ("loo", False), ("reml", True)])
def test_gradients_equal_finite_differences(form, name, vecchia, rng):
    covariance, q = FORMS[form]
    x = rng.random((50, 2))[rng.integers(0, 50, 70)]  # with replicates
    y = np.sin(5 * x[:, :q]) + rng.normal(0, 0.1, (70, q))
    model = ok.Model(["a", "b"], ["u", "v"][:q], covariance=covariance, drift=1, criterion=name)
    model.observe(x, y)
    assert_gradient(criterion_of(model, vecchia, 12), rng)


@pytest.mark.parametrize("vecchia", [False, True])
def test_gradients_with_slopes_blocks_and_correlated_errors(vecchia, rng):
    model = ok.Model(["a", "b"], covariance=ok.Matern(2.5, scale=[None, None]))
    x = rng.random((4, 8, 2))
    model.observe(x[0], rng.normal(size=8))
    model.observe(ok.Derivative(x[1], "a"), rng.normal(size=8))
    model.observe(ok.Block(x[2], x[2] + [0.1, 0]), rng.normal(size=8))
    model.observe(x[3], rng.normal(size=8), noise=0.1 + 0.1 * np.eye(8))
    assert_gradient(criterion_of(model, vecchia, 10), rng)


def test_criteria_equal_their_definitions(rng):
    x = rng.random((30, 2))
    y = np.sin(4 * x[:, 0]) + rng.normal(0, 0.1, 30)
    costs = {}
    for name in ("reml", "ml", "loo"):
        model = ok.Model(["a", "b"], covariance=ok.Matern(1.3, E(2.0), E(0.4)), noise=E(0.05), drift=1, criterion=name)
        model.observe(x, y)
        criterion = criterion_of(model, False)
        costs[name] = criterion(criterion.template.start)[0]
        assert_gradient(criterion, rng)
    kernel, basis = dense.matern(1.3, 2.0, 0.4), dense.linear(x)
    gram = kernel(x, x) + 0.05 * np.eye(30)
    beta = np.linalg.solve(basis.T @ np.linalg.solve(gram, basis), basis.T @ np.linalg.solve(gram, y))
    left_out = [
        dense.krige(kernel, np.delete(x, i, 0), np.delete(y, i), x[i : i + 1], 0.05, dense.linear) for i in range(30)
    ]
    mean, variance = np.array(left_out)[:, :, 0].T
    assert costs["reml"] == pytest.approx(dense.restricted_cost(gram, basis, y))
    assert costs["ml"] == pytest.approx(-multivariate_normal(basis @ beta, gram).logpdf(y))
    assert costs["loo"] == pytest.approx(-multivariate_normal(mean, np.diag(variance + 0.05)).logpdf(y))


def test_vecchia_with_every_earlier_row_is_the_restricted_likelihood(rng):
    model = ok.Model(["a", "b"], covariance=ok.Matern(), drift=1)
    model.observe(rng.random((40, 2)), rng.normal(size=40))
    exact, vecchia = criterion_of(model, False), criterion_of(model, True, 40)
    here, there = exact.template.start, exact.template.start + 0.3
    assert vecchia(here)[0] - vecchia(there)[0] == pytest.approx(exact(here)[0] - exact(there)[0])


def test_terms_of_unlike_sizes_equal_textbook_kriging(rng):
    """A network's searches find some rows twice, and the first terms have too few neighbours for the drift."""
    x = np.column_stack([np.tile(rng.random(9), 11), np.repeat(rng.random(11), 9)])
    model = ok.Model(["a", "t"], time="t", covariance=ok.Matern(1.3, E(2.0), E(0.4)), noise=E(0.05), drift=1)
    model.observe(x, rng.normal(size=len(x)))
    criterion = criterion_of(model, True, 12)
    terms, theta = criterion.terms, criterion.template.start
    miss, variance, _ = criterion.evaluated(theta, criterion.like, gradient=False)
    x, y = terms.rows.sites.x, terms.rows.y
    assert len(np.unique((terms.neighbours >= 0).sum(axis=1))) > 8
    for term, (target, listed) in enumerate(zip(terms.targets, terms.neighbours, strict=True)):
        near = np.unique(listed[listed >= 0])
        if np.linalg.matrix_rank(dense.linear(x[near])) < 3:
            assert len(near) > 1 or np.isnan(miss[term])
            continue
        mean, left = dense.krige(dense.matern(1.3, 2.0, 0.4), x[near], y[near], x[[target]], 0.05, dense.linear)
        np.testing.assert_allclose([miss[term], variance[term]], [y[target] - mean[0], left[0] + 0.05], rtol=1e-8)


def test_a_singular_term_does_not_disturb_those_solved_beside_it(rng):
    x = np.concatenate([rng.random(30) * 1e-3, 5 + 3 * np.arange(30.0)])[:, None]
    model = ok.Model(["a"], covariance=ok.Gaussian(E(1.0), E(1.0)), noise=0)
    model.observe(x, np.sin(x[:, 0]))
    criterion = criterion_of(model, True, 10)
    terms, theta = criterion.terms, criterion.template.start
    together = criterion.evaluated(theta, criterion.like, gradient=True)
    assert np.isfinite(together.miss[1:]).all()
    for term in range(len(x)):
        criterion.terms = terms.part(slice(term, term + 1))
        alone = criterion.evaluated(theta, criterion.like, gradient=False)
        np.testing.assert_array_equal(
            [alone.miss[0], alone.variance[0]], [together.miss[term], together.variance[term]]
        )


def test_the_information_is_the_expected_curvature(rng):
    """With every earlier row as a neighbour, its mean over fields is the textbook's tr(P ∂K P ∂K) / 2."""
    x = rng.random((30, 2))
    covariance = ok.Matern(1.5, E(1.0), E(0.3))

    def gram(theta):
        variance, scale, noise = np.exp(theta) * [1.0, 0.3, 0.1]
        return dense.matern(1.5, variance, scale)(x, x) + noise * np.eye(30)

    found = []
    for y in np.sqrt(30) * np.linalg.cholesky(gram(np.zeros(3))).T:  # whose mean outer product is just K
        model = ok.Model(["a", "b"], covariance=covariance, noise=E(0.1))
        model.observe(x, y)
        criterion = criterion_of(model, True, 30)
        criterion(criterion.template.start)
        found.append(criterion.information)
    inverse = np.linalg.inv(gram(np.zeros(3)))
    projection = inverse - np.outer(inverse.sum(axis=0), inverse.sum(axis=0)) / inverse.sum()
    changes = [projection @ (gram(step) - gram(-step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    expected = [[np.trace(a @ b) / 2 for a in changes] for b in changes]
    np.testing.assert_allclose(np.mean(found, axis=0), expected, rtol=1e-6)


def test_among_many_factors_every_row_still_has_its_term(rng):
    model = ok.Model(list("abcdefgh"), covariance=ok.Exponential())
    y = rng.normal(size=4100)
    model.observe(rng.random((4100, 8)), y)
    problem = state_of(model).problem()
    terms = Conditionals.choose(problem, problem.prior(ok.Exponential(1, 1), np.ones(1)), 5000, 10)
    np.testing.assert_array_equal(np.sort(terms.rows.y[terms.targets]), np.sort(y))
    assert (terms.neighbours < terms.targets[:, None]).all()


def test_the_order_is_max_min(rng):
    model = ok.Model(["a", "b"], covariance=ok.Exponential())
    model.observe(rng.random((300, 2)), rng.normal(size=300))
    problem = replace(state_of(model).problem(), threads=1)
    x = Conditionals.choose(problem, problem.prior(ok.Exponential(1, 1), np.ones(1)), 1000).rows.sites.x
    gaps = np.minimum.accumulate(np.linalg.norm(x[:, None] - x, axis=2), axis=1)
    assert all(gaps[n, n - 1] == gaps[n:, n - 1].max() for n in range(1, 300))
