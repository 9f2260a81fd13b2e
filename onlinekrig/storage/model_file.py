"""Model files: a zip of `model.json` and NumPy arrays. docs/formats.md describes them."""

import base64
import io
import json
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from onlinekrig.arrays import Array
from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.neighborhood import Neighborhood, Plan
from onlinekrig.errors import InputError
from onlinekrig.field.space import Space
from onlinekrig.field.transform import BoxCox
from onlinekrig.files import replacing
from onlinekrig.fitting.calibration import Calibration
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.fitting.forms import Shape
from onlinekrig.fitting.policy import Watch
from onlinekrig.fitting.template import Key
from onlinekrig.storage.spec import ModelSpec, TermSpec, covariance_from, covariance_to, spec_of, validate
from onlinekrig.stream.intake import Channels
from onlinekrig.stream.readings import Batch, Readings
from onlinekrig.stream.state import State
from onlinekrig.version import __version__

FORMAT = 1
_HEADER = "model.json"
_MAX_HEADER_BYTES = 1 << 28

Pickled: TypeAlias = tuple[bytes, list[Callable[..., Any]]]
"""The bytes of a model file, and beside them the drift's functions, which a file cannot hold."""


def drift_functions(state: State) -> list[Callable[..., Any]]:
    drift = state.setup.drift
    return [term for term in drift if callable(term)] if isinstance(drift, tuple) else []


def save(state: State, path: str | Path) -> None:
    if drift_functions(state):
        raise InputError(
            "a model file holds data only, so a drift given as Python functions cannot be saved; "
            "pass their values as further factors and name those in the drift"
        )
    with replacing(path) as file:
        write(state, file)


def load(path: str | Path) -> State:
    """The state that `Model.save` wrote. The factor or the index is built anew."""
    try:
        with Path(path).open("rb") as file:
            return read(file, str(path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def is_model_file(path: str | Path) -> bool:
    """By its first bytes, so that a damaged one is reported as such."""
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        head = file.read(30 + len(_HEADER))
    return Path(path).suffix == ".krig" or (head[:2] == b"PK" and head.endswith(_HEADER.encode()))


def to_bytes(state: State) -> bytes:
    buffer = io.BytesIO()
    write(state, buffer)
    return buffer.getvalue()


def to_pickled(state: State) -> Pickled:
    """The state as values that pickle can carry. `from_pickled` is the way back."""
    return to_bytes(state), drift_functions(state)


def from_pickled(pickled: Pickled, name: str = "the pickled model") -> State:
    """The state that `to_pickled` was given. `name` is what an error message calls it."""
    data, functions = pickled
    return read(io.BytesIO(data), name, functions)


def write(state: State, file: IO[bytes]) -> None:
    space, engine = state.space, state.engine
    header = {
        "format": FORMAT,
        "written_by": __version__,
        "spec": spec_of(state),
        "learnt": learnt_of(space),
        "parameters": None if state.parameters is None else parameters_to(state.parameters),
        "plan": asdict(engine.plan) if isinstance(engine, LocalEngine) else None,
        "noise_kinds": state.channels.kinds,
        "noise_batches": [first for first, _ in state.channels.batches],
        "watch": asdict(state.watch),
        "counts": {"version": state.version, "next_id": state.next_id, "skipped": state.skipped},
    }
    arrays = state.readings.all().columns() | {f"noise_{first}": matrix for first, matrix in state.channels.batches}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_HEADER, json.dumps(header, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(file: IO[bytes], name: str, functions: Sequence[Callable[..., Any]] = (), engine: bool = True) -> State:
    """`functions` fill the places of the drift's functions, for a model sent to a worker."""
    try:
        with zipfile.ZipFile(file) as archive:
            # Nothing is compressed, so no member can be larger than the file.
            if (
                any(member.compress_type for member in archive.infolist())
                or archive.getinfo(_HEADER).file_size > _MAX_HEADER_BYTES
            ):
                raise ValueError("it was not written by onlinekrig")
            header = json.loads(archive.read(_HEADER))
            if header["format"] <= FORMAT:
                arrays = {
                    member.removesuffix(".npy"): _array(archive.read(member))
                    for member in archive.namelist()
                    if member != _HEADER
                }
                state = _restored(header, arrays, functions)
                if state.parameters is None or not engine:
                    return state
                return state.with_engine(state.parameters, header["plan"] and _plan(header["plan"]))
    except Exception as error:  # whatever a damaged file provokes, the message is the same
        if isinstance(error, MemoryError):
            raise
        raise InputError(f"{name} is damaged, or is no model file: {error}") from error
    raise InputError(
        f"{name} has format {header['format']}, from onlinekrig {header.get('written_by')}; "
        f"this version ({__version__}) reads up to format {FORMAT}. Upgrade onlinekrig"
    )


def _array(raw: bytes) -> Array:
    stream = io.BytesIO(raw)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "fi":
        raise ValueError("an array does not hold numbers")
    stored = np.frombuffer(raw, dtype, offset=stream.tell()).reshape(shape, order="F" if fortran else "C")
    return np.array(stored, float if dtype.kind == "f" else np.int64, order="C")


def _restored(header: dict[str, Any], arrays: dict[str, Array], functions: Sequence[Callable[..., Any]]) -> State:
    spec, waiting = validate(ModelSpec, header["spec"]), list(functions)
    overrides = (
        {"drift": [waiting.pop(0) if term == "()" else term for term in header["spec"]["drift"]]} if functions else {}
    )
    new = spec.new_state(**overrides)
    space = with_learnt(new.space, header["learnt"])
    kinds = tuple((response, tuple(orders)) for response, orders in header["noise_kinds"])
    channels = Channels(kinds, tuple((first, arrays[f"noise_{first}"]) for first in header["noise_batches"]))
    batch = Batch(*(arrays[column.name] for column in fields(Batch)))
    _check_batch(batch, new, len(kinds))
    state = replace(
        new,
        space=space,
        channels=channels,
        readings=Readings.of(batch, space.time_index, new.setup.window is not None),
        watch=Watch(**header["watch"] | {"rising_from": tuple(header["watch"]["rising_from"])}),
        **header["counts"],
    )
    return replace(state, parameters=header["parameters"] and parameters_from(header["parameters"]))


def _check_batch(batch: Batch, state: State, kinds: int) -> None:
    """The compiled kernels trust shapes and indices, so a file's are checked first."""
    n, d, q = len(batch), len(state.space.names), len(state.setup.responses)
    shapes = (batch.x.shape, batch.parts.shape[::2], batch.y.shape, batch.weight.shape, batch.channel.shape)
    if shapes != ((n, d), (n, 2 + 3 * d), (n, q), (n, q), (n, q)) or batch.doubt.shape not in ((n, 0), (n, 2 * q)):
        raise ValueError("its arrays do not fit its spec")
    sound = np.isfinite(batch.x).all() and np.isfinite(batch.parts).all() and (batch.weight > 0).all()
    if (
        not sound
        or (np.diff(batch.id) <= 0).any()
        or (batch.channel >= q + kinds).any()
        or (np.abs(batch.parts[:, :, 1] - (q - 2) / 2) > q / 2).any()
    ):
        raise ValueError("its observations are out of range")


def _plan(stored: dict[str, Any]) -> Plan:
    spanning = stored["spanning"] and Neighborhood(**stored["spanning"])
    coarse = tuple(Neighborhood(count).count for count in stored["coarse"])
    return Plan(Neighborhood(**stored["near"]), coarse, spanning, stored["along"])


def learnt_of(space: Space) -> dict[str, Any]:
    return {"levels": dict(space.levels), "datetimes": sorted(space.datetimes), "settled": space.settled}


def with_learnt(space: Space, learnt: dict[str, Any]) -> Space:
    levels = {name: tuple(listed) for name, listed in learnt["levels"].items()}
    return replace(space, levels=levels, datetimes=frozenset(learnt["datetimes"]), settled=learnt["settled"])


def parameters_to(parameters: Parameters) -> dict[str, Any]:
    return {
        "covariance": covariance_to(parameters.covariance),
        **{name: getattr(parameters, name).tolist() for name in ("noise", "variance_known", "noise_known")},
        "values": [[*key, value] for key, value in parameters.values.items()],
        "shape": asdict(parameters.shape),
        "transform": parameters.transform
        and {name: _packed(value) for name, value in vars(parameters.transform).items()},
        **{name: getattr(parameters, name) for name in ("chosen_on", "converged", "level")},
        "calibrations": [
            {name: _packed(value) if isinstance(value, np.ndarray) else value for name, value in vars(each).items()}
            for each in parameters.calibrations
        ],
    }


def parameters_from(stored: dict[str, Any]) -> Parameters:
    values = {
        Key(kind, owner, tuple(detail) if isinstance(detail, list) else detail): value
        for kind, owner, detail, value in stored["values"]
    }
    calibrations = tuple(
        Calibration(**{name: _unpacked(value) if isinstance(value, dict) else value for name, value in each.items()})
        for each in stored["calibrations"]
    )
    return Parameters(
        covariance_from(validate(TermSpec, stored["covariance"])),
        np.array(stored["noise"], float),
        np.array(stored["variance_known"], bool),
        np.array(stored["noise_known"], bool),
        values,
        Shape(**stored["shape"]),
        stored["chosen_on"],
        stored["converged"],
        stored["level"],
        calibrations,
        stored["transform"] and BoxCox(**{name: _unpacked(value) for name, value in stored["transform"].items()}),
    )


def _packed(array: Array) -> dict[str, Any]:
    return {"shape": array.shape, "float64": base64.b64encode(array.astype("<f8").tobytes()).decode()}


def _unpacked(stored: dict[str, Any]) -> Any:
    return np.frombuffer(base64.b64decode(stored["float64"]), "<f8").astype(float).reshape(stored["shape"])
