import numpy as np
import pytest

import dense
import onlinekrig as ok
from commands import run_command

KERNEL = dense.matern(2.5, 1, 0.3)


def new_model(factors=("a", "b"), **options):
    return ok.Model(factors, **{"covariance": ok.Matern(2.5, 1, 0.3), "noise": 0.01, "robust": True} | options)


def spiked(rng, n=200):
    x = rng.random((n, 2))
    clean = dense.sample(KERNEL, x, rng, 0.01)
    wild = np.arange(30, n, 17)
    return x, clean, clean + np.isin(np.arange(n), wild) * rng.choice([-8, 20], n), wild


@pytest.mark.parametrize("batch", [1, 50])
def test_spikes_in_a_stream_are_flagged_kept_and_all_but_ignored(batch, neighbors, rng):
    x, clean, y, wild = spiked(rng, 150)
    model = new_model(neighbors=neighbors)
    flagged = np.concatenate([model.observe(x[i : i + batch], y[i : i + batch]).outlier for i in range(0, 150, batch)])
    assert np.flatnonzero(flagged).tolist() == model.outliers.tolist() == wild.tolist()
    assert len(model) == 150
    assert (
        np.std(model.predict(x).mean - dense.krige(KERNEL, np.delete(x, wild, 0), np.delete(clean, wild), x, 0.01)[0])
        < 0.03
    )


def test_forgetting_correcting_and_saving_keep_the_weights(neighbors, tmp_path, rng):
    x, clean, y, wild = spiked(rng, 100)
    model = new_model(neighbors=neighbors)
    model.observe(x, y)
    model.forget(wild[:1])
    model.correct(wild[1:2], clean[wild[1:2]])
    model.save(tmp_path / "m.krig")
    loaded = ok.load(tmp_path / "m.krig")
    assert loaded.outliers.tolist() == wild[2:].tolist()
    dense.assert_matches(loaded.predict(x), model.predict(x))


@pytest.mark.parametrize("sensors", [1, 6])
def test_a_lasting_change_is_followed_and_a_lone_spike_is_not(sensors, rng):
    model = new_model(["a", "t"], covariance=ok.Exponential(1, [1, 300]), window=40 * sensors)
    places, found = np.linspace(0, 1, sensors), []
    for t in range(70):
        level = 5.0 * (t >= 40 or t == 20)
        model.observe({"a": places, "t": t, "y": level * ((places == 0) | (t != 20)) + rng.normal(0, 0.1, sensors)})
        found.append(model.predict([[0, t]]).mean[0])
    assert np.abs(found[10:40]).max() < 0.3
    assert np.abs(np.array(found[60:]) - 5).max() < 0.3


@pytest.mark.parametrize("loss", ["huber", "bisquare"])
def test_about_95_percent_efficient_on_clean_data(loss, rng):
    ours, plain = [], []
    for y in rng.normal(size=(120, 40)):
        model = ok.Model(["a"], covariance=ok.Gaussian(1e-9, 1), noise=1.0, robust=loss)
        model.observe(np.arange(40.0), y)
        model.fit()
        ours.append(model.predict([0.0]).mean[0])
        plain.append(y.mean())
    # The mean is efficient, so it is uncorrelated with the difference.
    assert 1 / (1 + 40 * np.var(np.subtract(ours, plain))) == pytest.approx(0.95, abs=0.025)


@pytest.mark.parametrize("loss", ["huber", "bisquare"])
def test_outliers_wreck_neither_the_estimate_nor_the_batch_fit(loss, rng):
    x, clean, y, wild = spiked(rng)
    y[100] += 2  # small enough to pass for a value of the field elsewhere
    robust, plain = (new_model(covariance=ok.Matern(2.5), noise=None, robust=choice) for choice in (loss, False))
    for model in (robust, plain):
        model.observe(x, y)
    best = dense.krige(KERNEL, x, clean, x, 0.01)[0]
    assert set(robust.outliers) == {*wild, 100}
    assert robust.noise == pytest.approx(0.01, rel=0.4)
    assert np.std(robust.predict(x).mean - best) < 0.04 < 0.3 < np.std(plain.predict(x).mean - best)


@pytest.mark.long
def test_a_spec_takes_it_to_the_commands_with_quantiles_and_realizations(tmp_path, rng):
    x, clean, y, wild = spiked(rng, 60)
    np.savetxt(tmp_path / "d.csv", np.column_stack([x, y]), delimiter=",", header="a,b,y", comments="")
    covariance = '{ family = "matern", nu = 2.5, variance = 1, scale = 0.3 }'
    (tmp_path / "m.toml").write_text(f'factors = ["a", "b"]\nrobust = true\nnoise = 0.01\ncovariance = {covariance}')

    def table(*arguments):
        return np.genfromtxt(
            run_command(*arguments, "d.csv", "--spec", "m.toml", "--at", "d.csv", cwd=tmp_path).stdout.splitlines(),
            delimiter=",",
            skip_header=1,
        ).T

    _, _, mean, std, upper, above, _ = table("predict", "--quantile", "0.975", "--exceedance", "0")
    assert np.abs(mean - clean)[wild].max() < 1
    np.testing.assert_allclose(upper, mean + 1.959964 * std, atol=1e-6)
    assert ((above > 0.5) == (mean > 0)).all()
    assert np.std((table("simulate", "-n", "50", "--seed", "1")[2:] - mean) / std) == pytest.approx(1, abs=0.1)


def line_of_sensors(rng, change, one_by_one=False, **options):
    """The map at nine places after each of 30 steps. `change` is added to the readings from step 20 on."""
    model = new_model(["a", "t"], covariance=ok.Exponential(1, [1, 300]), **options)
    places, maps = np.linspace(0, 1, 9), []
    for t in range(30):
        y = (t >= 20) * np.asarray(change, float) + rng.normal(0, 0.1, 9)
        for rows in np.arange(9)[:, None] if one_by_one else [slice(None)]:
            model.observe({"a": places[rows], "t": t, "y": y[rows]})
        maps.append(model.predict({"a": places, "t": t}).mean)
    return model, np.array(maps)


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize("nonsense", [5, -5000])
def test_one_sites_run_of_nonsense_is_never_followed(nonsense, one_by_one, rng):
    model, maps = line_of_sensors(rng, nonsense * (np.arange(9) == 4), one_by_one)
    assert np.abs(maps).max() < 0.4
    model.fit()
    assert model.outliers.tolist() == list(range(20 * 9 + 4, 30 * 9, 9))


@pytest.mark.parametrize("one_by_one", [False, True])
def test_a_change_that_neighbours_share_is_followed_at_once(one_by_one, rng):
    plume = [0, 0, 3, 4, 5, 4, 3, 0, 0]
    _, maps = line_of_sensors(rng, plume, one_by_one)
    _, plain = line_of_sensors(rng, plume, robust=False)
    assert (maps[20:, 4] > plain[20:, 4] - 0.5).all()
