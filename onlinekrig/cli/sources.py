"""From a command's SOURCE to a model."""

from dataclasses import asdict, replace
from typing import Any

from onlinekrig.arrays import Array
from onlinekrig.cli.console import progress, say
from onlinekrig.cli.options import ModelOptions, TableOptions, listed
from onlinekrig.errors import InputError
from onlinekrig.model import Model, from_spec, load, state_of
from onlinekrig.storage import model_file, spec
from onlinekrig.tables import reading, wanted


def new_model(options: ModelOptions) -> Model:
    document: Any = {} if options.spec is None else spec.read_document(options.spec)
    flags = {
        "factors": options.factors,
        "responses": options.response,
        "lonlat": options.lonlat,
        "categories": options.categories,
    }
    given: dict[str, Any] = {key: listed(text) for key, text in flags.items() if text is not None}
    if len(given.get("responses", ())) == 1:  # so that a saved model predicts (n,), not (n, 1)
        given["responses"] = given["responses"][0]
    if options.timezone:
        given["timezone"] = options.timezone
    if options.spec is None and not {"factors", "responses"} <= set(given):
        raise InputError("a table needs --factors and --response, or a --spec file")
    for key in given:
        if key in document:
            raise InputError(f"{key} is given both in {options.spec} and as an option; keep one")
    try:
        return from_spec(document | given)
    except InputError as error:
        raise InputError(f"{options.spec}: {error}" if options.spec else str(error)) from None


def open_source(source: str, options: ModelOptions) -> Model:
    """A saved model, or a new one that has observed the table."""
    if model_file.is_model_file(source):
        if any(value is not None for name, value in asdict(options).items() if name not in asdict(TableOptions())):
            raise InputError(f"{source} is a saved model, which has its own factors and spec; drop those options")
        return load(source)
    model = new_model(options)
    columns, origin = reading.read_observations(
        source, state_of(model).space, model.responses, options.style(), options.positions
    )
    if not len(origin.lines):
        raise InputError(f"{origin.source} has no row with every factor and a measured response")
    with origin.located():
        model.observe(columns)
    return model


def read_points(at: str, model: Model, options: TableOptions) -> dict[str, Array]:
    """The factors at each row of a table, checked against the model."""
    space = state_of(model).space
    points, origin = reading.read_points(at, wanted.of_model(space), replace(options.style(), sheet=None))
    with origin.located():
        space.encode(points)
    return points


def fitted(model: Model) -> Model:
    with progress(f"Fitting {len(model):,} observations"):
        model.snapshot()
    say(repr(model).removeprefix("<Model ").removesuffix(">"))
    return model
