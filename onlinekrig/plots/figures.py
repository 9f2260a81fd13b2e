"""Making, labelling and saving figures. One that goes to a file is made without pyplot, so it needs no screen."""

from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from onlinekrig.aliases import PathLike
from onlinekrig.errors import InputError
from onlinekrig.files import replacing

STDS_FOR_95_PERCENT = 1.96  # to either side of a Gaussian's mean
_PICTURE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_DOTS_PER_INCH = 150


def literal(text: object) -> str:
    """Text for a label, escaped so that matplotlib does not read a user's names as mathematics."""
    return str(text).replace("$", r"\$")


def check_picture_path(path: PathLike) -> None:
    """Refuse a path that a picture cannot be saved at. Call it before the work of drawing."""
    if Path(path).suffix.lower() not in _PICTURE_SUFFIXES:
        raise InputError(f"{path}: a picture's name must end in .png, .svg, .pdf or .jpg")
    if not Path(path).absolute().parent.is_dir():
        raise InputError(f"{path}: its folder does not exist")


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write the figure atomically, in the format that the path's suffix names."""
    check_picture_path(path)
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=_DOTS_PER_INCH)


def drawn(path: PathLike | None, draw: Callable[[Figure], Figure]) -> Figure:
    """A new figure that `draw` has filled. It is saved at `path`, or without one left for pyplot to show."""
    if path is None:
        from matplotlib import pyplot  # slow to load, and it looks for a screen

        return draw(pyplot.figure())
    check_picture_path(path)
    figure = draw(Figure())
    save_figure(figure, path)
    return figure
