import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_sessionstart(session):
    """Compile once, before several processes would race to fill the cache."""
    if not hasattr(session.config, "workerinput"):
        from onlinekrig.warm_up import warm_up

        warm_up()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _refuse_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _refuse_skip((yield))


def _refuse_skip(report):
    if report.skipped and os.environ.get("ONLINEKRIG_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"nothing may skip in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the public data and reference answers in ../shared")
    return folder


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture(params=[None, 400], ids=["exact", "local"])
def neighbors(request):
    """Both engines; the local one with more neighbours than the test has rows."""
    return request.param


@pytest.fixture
def early_switch(monkeypatch):
    """neighbors="auto" summarizes beyond a few rows, and with few knots, so that the exact answer is cheap."""
    from summarized import KNOTS, LIMIT

    from onlinekrig.engines.summaries.knots import Knots
    from onlinekrig.stream import engine_choice

    monkeypatch.setattr(engine_choice, "AUTO_EXACT_ROWS", LIMIT)
    monkeypatch.setattr(engine_choice, "_AUTO_EXACT_ROWS_MANY_AXES", LIMIT)
    monkeypatch.setattr(Knots.build.__func__, "__defaults__", (KNOTS,))
