"""Sobol's indices and probabilities of failure of models, against closed forms and `simulate`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import onlinekrig as ok
from onlinekrig.fitting.plausible import plausible_parameters
from onlinekrig.inference.findings import Findings
from onlinekrig.inference.variation import tails
from onlinekrig.inference.variation.distributions import understood
from onlinekrig.model import fitted_state_of

SMOOTH = ok.Matern(2.5, variance=4.0, scale=2.0)


def square(count, seed=0):
    """Points of the unit square, with two of its corners."""
    return np.vstack([[0, 0], [1, 1], stats.qmc.LatinHypercube(2, rng=seed).random(count - 2)])


def plane(x):
    """Its factors have the shares 0.8 and 0.2, and it is above 2.8 in 1% of the unit square."""
    return 2 * x[:, 0] + x[:, 1]


def model_of(x, y, responses="y", **options):
    model = ok.Model(list("abcdefghijkl"[: x.shape[1]]), responses, **{"covariance": SMOOTH, "noise": 1e-6} | options)
    model.observe(x, y)
    return model


@pytest.mark.filterwarnings("error::onlinekrig.KrigingWarning")
def test_ishigami():
    x = np.pi * (2 * stats.qmc.LatinHypercube(3, rng=0).random(300) - 1)
    y = np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2
    model = model_of(x, y, covariance=ok.Gaussian(variance=3000.0, scale=[3.0, 2.2, 3.0]))
    box = dict.fromkeys("abc", stats.uniform(-np.pi, 2 * np.pi))
    tables = pd.concat([model.snapshot().sensitivity(box, seed=seed) for seed in range(4)])
    assert (tables.index.name, list(tables.index[:3])) == ("factor", ["a", "b", "c"])
    for name, truth in {"first": 4 * [0.3139, 0.4424, 0], "total": 4 * [0.5576, 0.4424, 0.2437]}.items():
        lower, upper = tables[f"{name}_lower"], tables[f"{name}_upper"]
        assert tables[name].tolist() == pytest.approx(truth, abs=0.01)
        assert ((lower <= truth) & (truth <= upper)).all() and (upper - lower).max() < 0.03


@pytest.mark.filterwarnings("ignore:The data leave")
def test_intervals_are_those_of_exact_simulation_before_they_are_widened(monkeypatch):
    x = square(9)
    model = model_of(x, np.sin(4 * x[:, 0]) * (1 + x[:, 1]), covariance=ok.Matern(2.5, variance=1.0, scale=0.5))
    cells = (np.arange(24) + 0.5) / 24
    fields = model.simulate(np.dstack(np.meshgrid(cells, cells, indexing="ij")).reshape(-1, 2), 2000, seed=0)
    fields = fields.reshape(-1, 24, 24)
    first = fields.mean(axis=2).var(axis=1) / fields.var(axis=(1, 2))
    widened = model.sensitivity(level=0.8).loc["a"]
    monkeypatch.setattr("onlinekrig.inference.variation.sobol._doubting_form", lambda drawn, of_mean: drawn)
    row = model.sensitivity(level=0.8).loc["a"]
    assert (
        widened.first_lower < row.first_lower < widened["first"] == row["first"] < row.first_upper < widened.first_upper
    )
    assert np.ptp(np.quantile(first, [0.1, 0.9])) > 0.1
    assert [row.first_lower, row["first"], row.first_upper] == pytest.approx(
        np.quantile(first, [0.1, 0.5, 0.9]), abs=0.03
    )
    found = model.failure_probability(above=1.0, level=0.8)
    shares = np.quantile((fields > 1).mean(axis=(1, 2)), [0.1, 0.5, 0.9])
    assert [found.lower, found.probability, found.upper] == pytest.approx(shares, abs=0.02)


@pytest.mark.filterwarnings("error::onlinekrig.KrigingWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"neighbors": 16},
        {"covariance": ok.Power(exponent=3, variance=0.01, scale=1.0)},
        {"covariance": SMOOTH + ok.Nugget(1e-6), "noise": 0},
    ],
    ids=["local", "intrinsic", "nugget"],
)
def test_engines_and_covariances(options):
    x = square(500)
    model = model_of(x, plane(x), **options)
    assert model.sensitivity()["total"].tolist() == pytest.approx([0.8, 0.2], abs=0.01)
    assert model.failure_probability(above=2.8).probability == pytest.approx(0.01, rel=0.05)


def test_another_predictor_than_kriging_is_used_and_named():
    x = square(60)
    with pytest.warns(ok.KrigingWarning, match="errors of plain kriging"):
        table = model_of(x, plane(x), method=ok.SupportVectors(), noise=1e-4).sensitivity()
    assert table["first"].tolist() == pytest.approx([0.8, 0.2], abs=0.03)


def test_a_transformed_response_is_judged_on_its_own_scale():
    x = square(80)
    model = model_of(x, np.exp(plane(x)), transform="log")
    relative_variances = np.array([k / 2 / np.tanh(k / 2) - 1 for k in (2, 1)])  # of exp(k u)
    first = relative_variances / (np.prod(1 + relative_variances) - 1)
    table = model.sensitivity()
    assert table["first"].tolist() == pytest.approx(first, abs=0.005)
    assert table["total"].tolist() == pytest.approx(1 - first[::-1], abs=0.005)
    assert model.failure_probability(above=np.exp(2.8)).probability == pytest.approx(0.01, rel=0.05)


def test_an_angle_may_pass_north():
    x = square(60)
    model = model_of(x, (345 + 10 * plane(x)) % 360, transform="angle")
    assert model.sensitivity()["first"].tolist() == pytest.approx([0.8, 0.2], abs=0.01)
    with pytest.raises(ok.InputError, match="y is an angle"):
        model.failure_probability(above=10)


def test_several_responses():
    x = square(60)
    model = model_of(x, np.column_stack([plane(x), x[:, 1] ** 2]), ["u", "v"])
    table = model.sensitivity()
    assert table[["first_u", "total_v"]].to_numpy() == pytest.approx(np.array([[0.8, 0], [0.2, 1]]), abs=0.01)
    assert model.sensitivity(response="v")["total"].tolist() == table["total_v"].tolist()
    assert model.failure_probability(below=0.01, response="v").probability == pytest.approx(0.1, rel=0.1)
    with pytest.raises(ok.InputError, match="say which response fails: u, v"):
        model.failure_probability(above=1)


def test_categories_weights_and_held_values():
    data = pd.DataFrame({"a": np.tile(np.linspace(0, 1, 12), 2), "kind": np.repeat(["p", "q"], 12)})
    model = ok.Model(["a", "kind"], covariance=SMOOTH, noise=1e-6)
    model.observe(data, data.a + (data.kind == "q"))
    assert model.sensitivity().loc["kind", "first"] == pytest.approx(0.25 / (0.25 + 1 / 12), abs=0.01)
    weighted = model.sensitivity({"kind": {"p": 9, "q": 1}})
    assert weighted.loc["kind", "first"] == pytest.approx(0.09 / (0.09 + 1 / 12), abs=0.01)
    assert model.sensitivity({"kind": "q"})["total"].tolist() == pytest.approx([1, 0])
    found = model.failure_probability({"kind": "q:1e-6, p:1", "a": 0.5}, above=1.2)
    assert float(found) == pytest.approx(1e-6, rel=0.05)
    for given, message in {"r": "no level named 'r'", "normal(0, 1)": "it is a category"}.items():
        with pytest.raises(ok.InputError, match=f"the distribution of kind: {message}"):
            model.sensitivity({"kind": given})


@pytest.mark.parametrize(("factors", "limit"), [(1, 2.0), (2, 6.0), (12, 4.0)])
def test_small_probabilities_on_both_sides(factors, limit):
    x = 20 * stats.qmc.LatinHypercube(factors, rng=0).random(100) - 10
    model = model_of(x, x.sum(axis=1) / np.sqrt(factors), covariance=ok.Exponential(variance=1e-8, scale=1.0), drift=1)
    found = model.failure_probability(dict.fromkeys(model.factors, "normal(0, 1)"), above=limit, below=-limit - 0.1)
    truth = stats.norm.sf([limit, limit + 0.1]).sum()
    assert found.lower <= truth <= found.upper < 1.25 * found.lower


@pytest.mark.parametrize("seed", range(3))
def test_every_way_to_fail_is_found_among_many_factors(seed):
    random = np.random.default_rng(seed)
    directions = np.linalg.qr(random.normal(size=(25, 3)))[0]
    limits = np.array([4.2, 4.4, 4.1])

    def excess(scores):  # the steep ways show nothing until they are near
        return np.max((scores @ directions - limits) * [1, 5, 20], axis=1)

    scores, weights, _ = tails.towards_failures([excess], 25, 2048, random).sample(16384, random)
    assert np.average(excess(scores) > 0, weights=weights) == pytest.approx(stats.norm.sf(limits).sum(), rel=0.1)


def test_warnings():
    x = square(60)
    model = model_of(x, plane(x), drift=1, covariance=ok.Exponential(variance=1e-6, scale=1.0))
    with pytest.warns(ok.KrigingWarning, match=r"reach outside the data \(a 0.5\)"):
        assert model.sensitivity({"a": (0, 2)}).attrs["warnings"]
    with pytest.warns(ok.KrigingWarning, match="outside the data with a probability of 0.012"):
        found = model.failure_probability({"a": "normal(0.5, 0.2)", "b": 0}, above=2.2)
    assert found.probability == pytest.approx(stats.norm.sf(3), rel=0.05)  # all of it is outside
    assert found.outside == pytest.approx(2 * stats.norm.sf(2.5), rel=0.02)
    with pytest.warns(ok.KrigingWarning, match="No sample has y above 9"):
        found = model.failure_probability(above=9)
    assert found.probability == 0 < found.upper < 0.001
    with pytest.warns(ok.KrigingWarning, match="does not vary"):
        assert model.sensitivity({"a": 0.5, "b": 0.5}).isna().all(axis=None)
    patchy = model_of(x, plane(x), neighbors=ok.Neighborhood(8, radius=0.1))
    with pytest.warns(ok.KrigingWarning, match="no prediction of y"):
        assert patchy.failure_probability(above=2.8).upper > 0.05


@pytest.mark.filterwarnings("ignore:The data leave")
def test_dependent_factors_are_named(rng):
    mixture = np.column_stack([rng.dirichlet([1, 1, 1], 40), rng.random(40)])
    turns = rng.uniform(0, 2 * np.pi, 40)
    for x, names in ((mixture, "a, b, c"), (np.column_stack([np.sin(turns), np.cos(turns)]), "a, b")):
        with pytest.warns(ok.KrigingWarning, match=rf"tied to others by the data \({names}\)"):
            model_of(x, plane(x)).sensitivity()


def test_plausible_variances_follow_their_posterior(rng):
    x = np.arange(16.0)[:, None]  # too far apart to be correlated, so the posterior is that of a sample's variance
    model = model_of(x, rng.normal(size=16), covariance=ok.Gaussian(scale=0.01), noise=0)
    fitted = Findings(fitted_state_of(model)).fitted
    drawn = [each.covariance.variance for _ in range(10) for each in plausible_parameters(fitted, rng)]
    expected = 15 / stats.chi2(15).ppf([0.9, 0.5, 0.1])
    assert np.quantile(drawn, [0.1, 0.5, 0.9]) / model.covariance.variance == pytest.approx(expected, rel=0.15)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::onlinekrig.KrigingWarning")
def test_doubt_about_the_covariance_widens_the_intervals():
    x = square(10)
    y = np.sin(5 * x[:, 0]) + 0.5 * x[:, 1]
    estimated = model_of(x, y, covariance=ok.Matern(1.5))
    widths = []
    for model in (estimated, model_of(x, y, covariance=estimated.covariance)):
        table = model.sensitivity()
        widths.append((table.total_upper - table.total_lower).sum())
    assert widths[0] > 1.1 * widths[1]
    assert "With only 10 results" in estimated.sensitivity().attrs["warnings"][0]


@pytest.mark.parametrize(
    ("text", "mean", "std"),
    [
        ("normal(10, 2)", 10, 2),
        ("lognormal(10,2)", 10, 2),
        (" gumbel( 1e1 , 2 ) ", 10, 2),
        ("uniform(1, 7)", 4, np.sqrt(3)),
        ("triangular(1, 1, 4)", 2, np.sqrt(0.5)),
        ("weibull(1, 3)", 3, 3),
        ("loguniform(1, 2)", 1 / np.log(2), np.sqrt(1.5 / np.log(2) - np.log(2) ** -2)),
        ("truncnormal(1, 2, 1, inf)", 1 + 2 * np.sqrt(2 / np.pi), 2 * np.sqrt(1 - 2 / np.pi)),
        ("scipy.gamma(4, 1, 2)", 9, 4),
    ],
)
def test_texts_have_the_moments_that_they_say(text, mean, std):
    distribution = understood(text)
    values = distribution.quantiles((np.arange(20_000) + 0.5) / 20_000)
    assert [values.mean(), values.std()] == pytest.approx([mean, std], rel=1e-3)
    assert understood(distribution.stored).stored == distribution.stored


@pytest.mark.parametrize(
    "frozen", [stats.norm(scale=3), stats.beta(2, b=5, loc=-1), stats.poisson(3), stats.lognorm(0.1)]
)
def test_a_frozen_distribution_survives_as_text(frozen):
    levels = np.linspace(0.01, 0.99, 9)
    assert understood(understood(frozen).stored).quantiles(levels).tolist() == frozen.ppf(levels).tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"distributions": {"A": 1}}, "no factor named 'A'; did you mean 'a'"),
        ({"distributions": ["normal(0, 1)"]}, "a mapping by factor"),
        ({"distributions": {"a": "normal(0, -1)"}}, r"write normal\(mean, std\)"),
        ({"distributions": {"a": "lognormal(-1, 1)"}}, "is no distribution"),
        ({"distributions": {"a": "uniform(1)"}}, r"write uniform\(low, high\)"),
        ({"distributions": {"a": "norml(0, 1)"}}, "did you mean 'normal'"),
        ({"distributions": {"a": "normal(0, 2*3)"}}, "plain numbers"),
        ({"distributions": {"a": "scipy.levy_stable(1, 0)"}}, "no distribution of SciPy's"),
        ({"distributions": {"a": "wide"}}, "the distribution of a"),
        ({"distributions": {"a": np.nan}}, "the distribution of a"),
        ({"distributions": {"a": [0, 1]}}, "give a frozen distribution"),
        ({"distributions": {"a": stats.norm([0, 1, 2])}}, "no distribution of one number"),
        ({"distributions": {"a": {0: -1, 1: 2}}}, "weights must be"),
        ({"above": None}, "say what a failure is"),
        ({"above": "1"}, "must be a finite number"),
        ({"below": 2}, "swap the limits"),
        ({"response": "z"}, "no response named 'z'"),
        ({"level": 95}, "between 0 and 1"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_input(arguments, message):
    x = square(6)
    with pytest.raises(ok.InputError, match=message):
        model_of(x, plane(x)).failure_probability(**{"above": 1} | arguments)
