import io
import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st

import onlinekrig as ok
from commands import run_command
from onlinekrig.storage import spec as specs

PAGE = (Path(__file__).parents[2] / "docs" / "spec.md").read_text("utf-8")
BASE = {"factors": ["x", "t"], "responses": "z", "noise": 0.01}
SIZES = {"variance": 2, "scale": 0.4}
TERM, MATERN = {"family": "matern", "nu": 1.5, **SIZES}, ok.Matern(1.5, **SIZES)
MATRIX = [[1, 0.5], [0.5, 2]]


def covariance(stated, made):
    return {"covariance": stated}, {"covariance": made}


def same(**keys):
    return keys, keys


# What the spec says, and the arguments of the same model in Python.
KINDS = {
    **{
        kind.__name__: covariance({"family": kind.__name__, **SIZES}, kind(**SIZES))
        for kind in (ok.Exponential, ok.Gaussian, ok.Spherical, ok.Cubic, ok.Wendland)
    },
    "turned": covariance(TERM | {"scale": [1, 0.2], "angle": 30}, ok.Matern(1.5, 2, [1, 0.2], 30)),
    "spline": covariance({"family": "power", "exponent": 2, **SIZES}, ok.Power(2, **SIZES)),
    "list": covariance([TERM, {"family": "nugget", "variance": 1}], MATERN + ok.Nugget(1)),
    "nested": covariance(
        {
            "family": "product",
            "terms": [
                {"family": "periodic", "period": "500ms", **SIZES},
                {"family": "sum", "terms": [TERM, TERM | {"on": ["x"]}]},
            ],
        },
        ok.Periodic(0.5, **SIZES) * (MATERN + ok.Matern(1.5, **SIZES, on=["x"])),
    ),
    "cokriging": tuple(
        {"responses": ["z", "w"], "noise": [0, 0.1], "covariance": each}
        for each in (
            {"family": "coregional", "terms": [TERM], "matrix": MATRIX, "delay": {"t": [0, 0.1]}},
            ok.Coregional(MATERN, MATRIX, {"t": [0, 0.1]}),
        )
    ),
    "estimated": covariance(
        {"family": "gaussian", "scale": ["estimate", {"start": 0.3, "bounds": [0.1, 2]}]},
        ok.Gaussian(scale=[None, ok.Estimate(0.3, (0.1, 2))]),
    ),
    "one scale": covariance(TERM | {"scale": {}}, ok.Matern(1.5, 2, ok.Estimate())),
    "estimated angle": covariance(
        TERM | {"scale": [1, 0.2], "angle": "estimate"}, ok.Matern(1.5, 2, [1, 0.2], ok.Estimate())
    ),
    "criterion": ({"noise": "estimate", "criterion": "loo"}, {"noise": None, "criterion": "loo"}),
    "known mean": ({"drift": "none", "mean": 3}, {"drift": None, "mean": 3}),
    "degree": same(drift=2),
    "terms": same(drift=["1", "x*t", "x^2"]),
    "exact": ({"neighbors": "all"}, {"neighbors": None}),
    "nearest": same(neighbors=5),
    "neighbourhood": (
        {"neighbors": {"count": 8, "radius": 0.5, "sectors": 4, "per_site": 2}},
        {"neighbors": ok.Neighborhood(8, 0.5, 4, 2)},
    ),
    "count window": same(window=10),
    "span window": same(window=0.5, time="x"),
    "duration window": same(window="500ms"),
    "sphere": tuple(
        {"lonlat": ["x", "t"], "covariance": each} for each in (TERM | {"scale": 50}, ok.Matern(1.5, 2, 50))
    ),
    "zone": same(factors=["x", "when"], timezone="Asia/Tokyo"),
    "open levels": same(factors=["x", "site"], categories=["site"]),
    "closed levels": same(factors=["x", "site"], categories={"site": [2, 1, 0]}),
    "no refit": ({"refit": False}, {"refit": None}),
    "policy": (
        {"refit": {"growth": False, "every": "1h", "evidence": 5}},
        {"refit": ok.RefitPolicy(None, 3600.0, 5.0)},
    ),
}


def as_toml(value):
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key} = {as_toml(each)}' for key, each in value.items())}}}"
    return f"[{', '.join(map(as_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def predicted(model):
    x, t = np.random.default_rng(1).random((2, 25))
    table = {"x": x, "t": t, "site": np.arange(25) % 3, "z": np.sin(5 * x + t), "w": x * t}
    model.observe(table | {"when": "2024-01-01 09:00"})
    p = model.predict(table | {"x": x[::-1], "when": "2024-01-01T00:00Z"})
    assert np.isfinite(p.mean).all()
    return np.array([p.mean, p.std])


@pytest.mark.parametrize("kind", KINDS)
def test_toml_json_and_the_model_s_own_spec_give_the_python_model(kind, tmp_path):
    stated, arguments = KINDS[kind]
    document = BASE | {"covariance": TERM} | stated
    python = ok.Model(**BASE | {"covariance": MATERN} | arguments)
    own = specs.spec_of(python._state)
    texts = {
        "a.toml": "\n".join(f"{key} = {as_toml(value)}" for key, value in document.items()),
        "a.json": json.dumps(document),
        "own.json": json.dumps(own),
    }
    expected = predicted(python)
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
        model = ok.from_spec(tmp_path / name)
        assert specs.spec_of(model._state) == own
        np.testing.assert_allclose(predicted(model), expected, atol=1e-9)


def test_the_smallest_spec_has_the_defaults_of_python():
    model = ok.from_spec({"factors": ["x"]})
    assert specs.spec_of(model._state) == specs.spec_of(ok.Model(["x"])._state)


parameters = st.none() | st.floats(0.1, 10) | st.just(ok.Estimate(1, (0.5, 2)))
covariances = st.recursive(
    st.builds(ok.Matern, parameters, parameters, parameters | st.tuples(parameters, parameters))
    | st.builds(ok.Nugget, parameters),
    lambda inner: st.builds(lambda a, b, add: a + b if add else a * b, inner, inner, st.booleans()),
    max_leaves=5,
)


@given(covariances, st.booleans())
def test_any_covariance_survives_json(form, coupled):
    form = ok.Coregional(form, delay={"t": [0, None]}) if coupled else form
    stated = json.loads(json.dumps(specs.covariance_to(form)))
    assert specs.covariance_from(specs.validate(specs.TermSpec, stated)) == form


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"factors": []}, "^factors"),
        ({"neighbours": 5}, "^neighbours: .*neighbors"),
        ({"neighbors": True}, "^neighbors"),
        ({"neighbors": 0}, "^neighbors"),
        ({"neighbors": {"cuont": 5}}, r"^neighbors\.cuont: .*count"),
        ({"neighbors": {"radius": -1}}, "^neighbors: .*radius"),
        ({"noise": -1}, "^noise"),
        ({"noise": "low"}, "^noise"),
        ({"noise": float("nan")}, "^noise"),
        ({"noise": {"bounds": [2, 1]}}, "^noise"),
        ({"window": "soon"}, "^window"),
        ({"refit": {"every": "often"}}, "^refit"),
        ({"criterion": "aic"}, "^criterion: .*reml"),
        ({"drift": ["1", "q"]}, "drift term 'q'"),
        ({"mean": 1}, "mean needs drift"),
        ({"covariance": []}, "^covariance: .*empty"),
        ({"covariance": {"nu": 1}}, r"^covariance\.family: .*required"),
        ({"covariance": {"family": "mattern"}}, r"^covariance\.family: .*'matern'"),
        ({"covariance": {"family": "sum"}}, r"^covariance\.terms"),
        ({"covariance": [TERM, TERM | {"period": 1}]}, r"^covariance\[1\]\.period"),
        ({"covariance": [TERM, TERM | {"scale": "far"}]}, r"^covariance\[1\]\.scale"),
        ({"covariance": TERM | {"scale": [1, True]}}, r"^covariance\.scale\[1\]"),
        ({"covariance": {"family": "sum", "terms": [TERM | {"nu": -1}]}}, r"^covariance\.terms\[0\]: nu"),
    ],
)
def test_an_error_names_the_key(keys, message):
    with pytest.raises(ok.InputError, match=message):
        ok.from_spec(BASE | keys)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "factors: this key is required"),
        ("factors = [", "not valid TOML"),
        ('{"factors": ["x"], "noise": 1, "noise": 2}', "'noise' is given twice"),
        ("factors = " + "[" * 30 + "]" * 30, "24 levels"),
        ('{"factors": ' + "[" * 100_000, "24 levels"),
        (" " * (specs.MAX_SPEC_BYTES + 1), "larger than 4 MB"),
    ],
    ids=["empty", "broken", "repeat", "deep", "very deep", "large"],
)
def test_a_bad_file_is_refused(text, message, tmp_path):
    (tmp_path / "spec").write_text(text)
    with pytest.raises(ok.InputError, match=message):
        ok.from_spec(tmp_path / "spec")


def test_the_page_names_every_key_and_its_specs_are_valid():
    first, *others = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL))
    twin = json.loads(re.search(r"```json\n(.*?)```", PAGE, re.DOTALL)[1])
    stated = [specs.spec_of(ok.from_spec(each)._state) for each in (first, twin, *others)]
    assert stated[0] == stated[1]
    for section in (specs.ModelSpec, specs.TermSpec, specs.NeighborhoodSpec, specs.RefitSpec):
        assert [key for key in section.model_fields if f"{key}`" not in PAGE] == []


def test_a_command_takes_a_spec(tmp_path):
    line = {"family": "power", "exponent": 1, **SIZES}
    (tmp_path / "spec").write_text(f"noise = 0\nfactors = ['x']\ncovariance = {as_toml(line)}")
    (tmp_path / "data.csv").write_text("x,z\n0,1\n2,5\n3,0\n")
    (tmp_path / "at.csv").write_text("x\n1\n2.5\n")
    options = ["--spec", "spec", "--response", "z", "--at", "at.csv"]
    done = run_command("predict", "data.csv", *options, cwd=tmp_path)
    table = np.genfromtxt(io.StringIO(done.stdout), delimiter=",", names=True)
    np.testing.assert_allclose(table["mean"], [3, 2.5])
