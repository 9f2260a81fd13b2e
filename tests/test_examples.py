import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot

SCRIPTS = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_example_saves_a_plot(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        runpy.run_path(str(script), run_name="__main__")
    finally:
        pyplot.close("all")
    pictures = list(tmp_path.glob("*.png"))
    assert pictures
    for picture in pictures:
        pixels = pyplot.imread(picture)[..., :3]
        coloured = pixels.max(axis=2) - pixels.min(axis=2) > 0.1  # empty axes are only grey
        assert coloured.mean() > 0.001
