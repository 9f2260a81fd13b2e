"""From a command's SOURCE to a model."""

import re
import warnings
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from onlinekrig.arrays import Array
from onlinekrig.cli import covariates, whole_names
from onlinekrig.cli.console import progress, say
from onlinekrig.cli.options import ModelOptions, TableOptions, as_typed, listed
from onlinekrig.cli.placing import in_crs, placing_keys
from onlinekrig.cli.targets import Targets
from onlinekrig.errors import InputError
from onlinekrig.field.codes import CodeWarning
from onlinekrig.field.columns import is_number
from onlinekrig.geo.crs import crs_of
from onlinekrig.geo.vectors import vector_format
from onlinekrig.inference.findings import Findings
from onlinekrig.model import Model, fitted_state_of, from_spec, load, state_of
from onlinekrig.storage import model_file, spec
from onlinekrig.tables import reading, wanted
from onlinekrig.tables.fields import Fields
from onlinekrig.tables.table import Origin


def merge_options(document: dict[str, Any], given: dict[str, Any], spec_file: Path | None) -> dict[str, Any]:
    """A spec file's keys and those given as options. Neither may silently override the other."""
    for key in given:
        if key in document:
            raise InputError(f"{key} is given both in {spec_file} and as an option; keep one")
    return document | given


def new_model(options: ModelOptions, source: str | None = None) -> tuple[Model, Fields]:
    """The empty model that the options and their spec file describe, and where a table holds its columns."""
    document = {} if options.spec is None else spec.read_document(options.spec)
    given = _spec_keys(options)
    if source is not None and vector_format(source):
        given |= placing_keys(source, document | given, options.style())
    if options.spec is None and not {"factors", "responses"} <= set(given):
        if source not in (None, "-") and not Path(source or "").exists():  # it may have been meant as a GIS file
            raise InputError(f"cannot read {source}: there is no such file")
        raise InputError("a table needs --factors and --response, or a --spec file")
    document = merge_options(document, given, options.spec)
    rasters = covariates.rasters_of(options)
    try:
        document = covariates.with_covariates(document, rasters)
        return from_spec(document), spec.validate(spec.SpecWithFields, document).field_paths
    except InputError as error:
        raise InputError(f"{options.spec}: {error}" if options.spec else str(error)) from None


def _spec_keys(options: ModelOptions) -> dict[str, Any]:
    """The options that were given, as the keys of a spec."""
    lists = {
        "factors": options.factors,
        "responses": options.response,
        "lonlat": options.lonlat,
        "categories": options.categories,
    }
    given: dict[str, Any] = {key: listed(text) for key, text in lists.items() if text is not None}
    if len(given.get("responses", ())) == 1:  # so that a saved model predicts (n,), not (n, 1)
        given["responses"] = given["responses"][0]
    if options.crs is not None:
        given["crs"] = options.crs
    if options.timezone:
        given["timezone"] = options.timezone
    if options.sensor is not None:
        given["sensor"] = as_typed(options.sensor)
    by_response = {"transform": options.transform, "rounding": options.rounding, "floor": options.floor}
    return given | {key: _for_responses(text) for key, text in by_response.items() if text is not None}


def _for_responses(text: str) -> Any:
    """An option that is one word or number for all responses, or one for each with commas between."""
    choices = [float(item) if is_number(item) else item.lower() for item in listed(text)]
    return choices[0] if len(choices) == 1 else choices


def _describes_a_model(options: ModelOptions) -> bool:
    """Whether any option is given besides those on how tables are written."""
    names = {field.name for field in fields(ModelOptions)} - {field.name for field in fields(TableOptions)}
    return any(getattr(options, name) is not None for name in names - {"crs", "covariate"})


def open_source(source: str, options: ModelOptions) -> Model:
    """A saved model, or a new one that has observed the table."""
    if model_file.is_model_file(source):
        if _describes_a_model(options):
            raise InputError(f"{source} is a saved model, which has its own factors and spec; drop those options")
        return in_crs(load(source), options.crs, source)
    try:
        return _observed(source, options)
    except InputError:
        if not whole_names.rejoin(options, [source, options.positions], options.style()):
            raise
    return _observed(source, options)


def _observed(source: str, options: ModelOptions) -> Model:
    model, paths = new_model(options, source)
    state = state_of(model)
    style = replace(options.style(), crs=crs_of(state), drops_codes=state.setup.valid is None)
    rasters = covariates.rasters_of(options)
    in_table = covariates.without(state.space, rasters)
    columns, origin = reading.read_observations(
        source, in_table, model.responses, style, options.positions, state.setup.sensor, paths
    )
    if not len(origin.lines):
        raise InputError(f"{origin.source} has no row with every factor and a measured response")
    columns, origin = covariates.add_to_readings(columns, origin, state, rasters)
    if origin.zone is not None:  # so that later times without a zone are read as these were
        model, _ = new_model(replace(options, timezone=origin.zone), source)
    with origin.located(), warnings.catch_warnings():
        for name in (*in_table.names, *model.responses):  # the table's reader has named their codes, by line
            warnings.filterwarnings("ignore", re.escape(f"{name} = "), CodeWarning)
        seen = model.observe(columns)
    _warn_of_set_aside(seen.set_aside, origin)
    if not len(model):
        raise InputError(f"every row of {origin.source} was set aside")
    return model


def _warn_of_set_aside(reasons: Array, origin: Origin) -> None:
    """One warning for each reason, with the lines that it holds for."""
    lines = np.asarray(origin.lines)
    for reason in np.unique(reasons[reasons != ""]):
        origin.skipped(lines[reasons == reason].tolist(), f"set aside as {reason}")
    reading.warn_of(origin)


def read_targets(at: str, model: Model, options: TableOptions, out: Path | None = None) -> Targets:
    """The rows of a table or a GIS file, checked against the model and against where results will go."""
    state = state_of(model)
    rasters = covariates.rasters_of(options)
    targets = Targets.read(at, state, wanted.of_model(covariates.without(state.space, rasters)), options.style())
    targets = replace(targets, points=covariates.add_to_points(targets.points, targets.origin, state, rasters))
    targets.check(out)
    return targets


def fitted(model: Model) -> Model:
    """Estimate the model's parameters now, behind a progress bar. Say what it has become, and what it assumed."""
    with progress(f"Fitting {len(model):,} observations"):
        assumptions = Findings(fitted_state_of(model)).assumptions
    say(repr(model).removeprefix("<Model ").removesuffix(">"))
    for assumption in assumptions:
        say(f"warning: {assumption}")
    return model
