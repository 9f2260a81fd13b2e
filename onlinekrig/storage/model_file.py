"""Model files: a zip of `model.json` and NumPy arrays. docs/formats.md describes them."""

import base64
import io
import json
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from onlinekrig.aliases import PathLike
from onlinekrig.arrays import Array, Floats
from onlinekrig.errors import InputError
from onlinekrig.field.angles import Compass
from onlinekrig.field.sites import Sites, part_width
from onlinekrig.field.space import Space
from onlinekrig.field.transform import BoxCox, Sizes
from onlinekrig.files import replacing
from onlinekrig.fitting.calibration import Calibration
from onlinekrig.fitting.estimate import Parameters
from onlinekrig.fitting.forms import Shape
from onlinekrig.fitting.lattice import Lattice
from onlinekrig.fitting.policy import Watch
from onlinekrig.fitting.template import Key
from onlinekrig.storage.spec import ModelSpec, TermSpec, covariance_from, covariance_to, spec_of, validate
from onlinekrig.stream.channels import Channels
from onlinekrig.stream.readings import Batch, Readings
from onlinekrig.stream.sensor_ids import NO_SENSOR, SensorNames
from onlinekrig.stream.set_aside import REASONS, Aside
from onlinekrig.stream.state import State
from onlinekrig.stream.timeline import Clock
from onlinekrig.version import __version__

FORMAT = 2
CAPITAL_T = "capital_t_is_time"  # what was stored without this key took a factor named T for time
_HEADER = "model.json"
_MAX_HEADER_BYTES = 1 << 28  # far above any real header; it bounds what parsing a foreign file can cost
_MEMORY = "memory_"  # begins the names of the arrays of `State.memory`
_ASIDE = "aside_"  # and those of the readings that were set aside
_ZIP_MAGIC = b"PK"
_ZIP_NAME_OFFSET = 30  # where the name of a zip's first member begins
_FUNCTION_MARK = "()"  # what a spec has in place of a drift term that is a Python function
_BEFORE_INTERVALS = {"rounding": None, "floor": None}  # a file without these keys took every reading as it stood

DriftFunction: TypeAlias = Callable[..., Any]

Pickled: TypeAlias = tuple[bytes, list[DriftFunction]]
"""The bytes of a model file, and beside them the drift's functions, which a file cannot hold."""


def drift_functions(state: State) -> list[DriftFunction]:
    """The terms of the drift that are Python functions, in their order."""
    drift = state.setup.drift
    if not isinstance(drift, tuple):
        return []
    return [term for term in drift if callable(term)]


def save(state: State, path: PathLike) -> None:
    """Write a model file, atomically."""
    if drift_functions(state):
        raise InputError(
            "a model file holds data only, so a drift given as Python functions cannot be saved; "
            "pass their values as further factors and name those in the drift"
        )
    with replacing(path) as file:
        write(state, file)


def load(path: PathLike) -> State:
    """The state that `save` wrote. Its engine is built anew."""
    try:
        with Path(path).open("rb") as file:
            return read(file, str(path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def is_model_file(path: PathLike) -> bool:
    """Whether a file has the suffix or the first bytes of a model file. A damaged one still counts."""
    path = Path(path)
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(_ZIP_NAME_OFFSET + len(_HEADER))
    return path.suffix == ".krig" or (head.startswith(_ZIP_MAGIC) and head.endswith(_HEADER.encode()))


def to_bytes(state: State) -> bytes:
    """The content of the state's model file."""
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
    """Write the state to an open file. Drift functions are only marked, and `read` must be given them."""
    header = {
        "format": FORMAT,
        "written_by": __version__,
        "spec": spec_of(state),
        "learnt": learnt_of(state.space),
        "parameters": None if state.parameters is None else parameters_to(state.parameters),
        "plan": None if state.engine is None else state.engine.stored_plan(),
        "noise_kinds": state.channels.signatures,
        "noise_batches": [first for first, _ in state.channels.batches],
        "sensors": state.sensor_names,
        "set_aside": dict(state.aside.counts),
        "clock": {name: value for name, value in asdict(state.clock).items() if np.isfinite(value)},
        "watch": asdict(state.watch),
        "counts": {"version": state.version, "next_id": state.next_id, "skipped": state.skipped},
    }
    matrices = {f"noise_{first}": matrix for first, matrix in state.channels.batches}
    memory = {_MEMORY + name: array for name, array in state.memory.items()}
    arrays = state.readings.all().columns() | matrices | memory
    if len(state.aside.batch):
        kept = state.aside.batch.columns() | {"reason": state.aside.why}
        arrays |= {_ASIDE + name: array for name, array in kept.items()}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_HEADER, json.dumps(header, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(file: IO[bytes], name: str, functions: Sequence[DriftFunction] = (), engine: bool = True) -> State:
    """The state in an open model file, which error messages call `name`.

    `functions` are the drift's, for a model that was pickled or sent to a worker. With `engine`
    false none is built, which is enough for a fit.
    """
    try:
        with zipfile.ZipFile(file) as archive:
            header = _read_header(archive)
            if header["format"] <= FORMAT:
                state = _restored(header, _read_arrays(archive), functions)
                if engine and state.parameters is not None:
                    return state.with_engine(state.parameters, header["plan"])
                return state
    except MemoryError:
        raise
    except Exception as error:  # whatever a damaged file provokes, the message is the same
        raise InputError(f"{name} is damaged, or is no model file: {error}") from error
    raise InputError(
        f"{name} has format {header['format']}, from onlinekrig {header.get('written_by')}; "
        f"this version ({__version__}) reads up to format {FORMAT}. Upgrade onlinekrig"
    )


def _read_header(archive: zipfile.ZipFile) -> Any:
    # Nothing is compressed, so no member can be larger than the file.
    is_compressed = any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist())
    if is_compressed or archive.getinfo(_HEADER).file_size > _MAX_HEADER_BYTES:
        raise ValueError("it was not written by onlinekrig")
    return json.loads(archive.read(_HEADER))


def _read_arrays(archive: zipfile.ZipFile) -> dict[str, Array]:
    members = [member for member in archive.namelist() if member != _HEADER]
    return {member.removesuffix(".npy"): _parse_array(archive.read(member)) for member in members}


def _parse_array(raw: bytes) -> Array:
    """A .npy file's numbers. Unlike `np.load`, this allocates no more than the bytes that are really there."""
    stream = io.BytesIO(raw)
    np.lib.format.read_magic(stream)
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "fi":
        raise ValueError("an array does not hold numbers")
    stored = np.frombuffer(raw, dtype, offset=stream.tell()).reshape(shape, order="F" if is_fortran else "C")
    return np.array(stored, float if dtype.kind == "f" else np.int64, order="C")


def _restored(header: dict[str, Any], arrays: dict[str, Array], functions: Sequence[DriftFunction]) -> State:
    """The stored state, without an engine."""
    declared = _declared(_BEFORE_INTERVALS | header["spec"], functions)
    space = with_learnt(declared.space, header["learnt"])
    channels = Channels(
        signatures=tuple((response, tuple(orders)) for response, orders in header["noise_kinds"]),
        batches=tuple((first, arrays[f"noise_{first}"]) for first in header["noise_batches"]),
    )
    batch = Batch.from_columns(arrays)
    # The compiled kernels trust shapes and indices, so a file's are checked first.
    responses = len(declared.setup.responses)
    sensor_names = _sensor_names(header.get("sensors", []))
    aside = _aside(declared.aside, _named_from(_ASIDE, arrays), header.get("set_aside", {}))
    for each in (batch, aside.batch):
        _check_shapes(each, len(declared.space.names), responses)
        _check_values(each, responses, channels=responses + len(channels.signatures), sensors=len(sensor_names))
    if (np.diff(batch.id) <= 0).any():
        raise ValueError("its observations are out of order")
    return replace(
        declared,
        space=space,
        channels=channels,
        aside=aside,
        clock=Clock(**header.get("clock", {})),
        sensor_names=sensor_names,
        memory=_named_from(_MEMORY, arrays),
        readings=Readings.of(batch, space.time_index, windowed=declared.setup.window is not None),
        watch=Watch(**header["watch"] | {"rising_from": tuple(header["watch"]["rising_from"])}),
        parameters=parameters_from(header["parameters"]) if header["parameters"] else None,
        **header["counts"],
    )


def _named_from(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    """The arrays whose names begin with a prefix, by the rest of their names."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def _aside(empty: Aside, arrays: dict[str, Array], counts: dict[str, int]) -> Aside:
    if not arrays:
        return replace(empty, counts=counts)
    batch, why = Batch.from_columns(arrays), arrays["reason"]
    if why.shape != batch.id.shape or why.dtype.kind != "i" or not ((why > 0) & (why < len(REASONS))).all():
        raise ValueError("its readings were set aside for unknown reasons")
    return Aside(batch, why, counts)


def _sensor_names(stored: list[Any]) -> SensorNames:
    """Stored ids pass the checks that new ones do."""
    names, _ = SensorNames().encode(np.array(stored, object), len(stored), "sensor")
    if len(names) != len(stored):
        raise ValueError("its sensors' ids are not distinct")
    return names


def _declared(stored_spec: dict[str, Any], functions: Sequence[DriftFunction]) -> State:
    """The empty state of a spec, with the functions put back in their places in the drift."""
    spec = validate(ModelSpec, stored_spec)
    if not functions:
        return spec.new_state()
    waiting = list(functions)
    drift = [waiting.pop(0) if term == _FUNCTION_MARK else term for term in stored_spec["drift"]]
    return spec.new_state(drift=drift)


def _check_shapes(batch: Batch, factors: int, responses: int) -> None:
    count = len(batch)
    fitting = (
        batch.x.shape == (count, factors)
        and batch.parts.ndim == 3
        and batch.parts.shape == (count, batch.parts.shape[1], part_width(factors))
        and batch.y.shape == batch.weight.shape == batch.channel.shape == (count, responses)
        and batch.doubt.shape in ((count, 0), (count, 2 * responses))
        and batch.sensor.shape == (count,)
        and batch.offset.shape in ((count, 0), (count, 3 * responses))
        and batch.censored.shape in ((count, 0), (count, responses))
        and batch.stand_in.shape in ((count, 0), (count, 2 * responses))
    )
    if not fitting:
        raise ValueError("its arrays do not fit its spec")


def _check_values(batch: Batch, responses: int, channels: int, sensors: int) -> None:
    sites = Sites(batch.x, np.zeros(len(batch), np.int32), batch.parts)
    sound = (
        np.isfinite(batch.x).all()
        and np.isfinite(batch.parts).all()
        and (batch.weight > 0).all()
        and not (batch.channel >= channels).any()
        and batch.sensor.dtype.kind == batch.censored.dtype.kind == "i"
        and (np.abs(batch.censored) <= 1).all()
        and np.isfinite(batch.stand_in).all()
        and ((batch.sensor >= NO_SENSOR) & (batch.sensor < sensors)).all()
        and sites.names_responses_below(responses)
    )
    if not sound:
        raise ValueError("its observations are out of range")


def learnt_of(space: Space) -> dict[str, Any]:
    """What the data have shown about the factors, as JSON."""
    learnt = {"levels": dict(space.levels), "datetimes": sorted(space.datetimes), "settled": space.settled}
    if space.forms:
        learnt["forms"] = dict(space.forms)
    return learnt | {CAPITAL_T: space.capital_t_is_time} if "T" in space.names else learnt


def with_learnt(space: Space, learnt: dict[str, Any]) -> Space:
    """A declared space with what `learnt_of` gave."""
    levels = {name: tuple(listed) for name, listed in learnt["levels"].items()}
    space = replace(space, forms=dict(learnt.get("forms", {})))
    space = replace(space, capital_t_is_time="T" in space.names and bool(learnt.get(CAPITAL_T, True)))
    return replace(space, levels=levels, datetimes=frozenset(learnt["datetimes"]), settled=learnt["settled"])


def parameters_to(parameters: Parameters) -> dict[str, Any]:
    """The parameters as JSON, to the last bit."""
    return {
        "covariance": covariance_to(parameters.covariance),
        "noise": parameters.noise.tolist(),
        "variance_known": parameters.variance_known.tolist(),
        "noise_known": parameters.noise_known.tolist(),
        "values": [[*key, value] for key, value in parameters.values.items()],
        "shape": asdict(parameters.shape),
        "transform": None if parameters.transform is None else _fields_to(parameters.transform),
        "compass": None if parameters.compass is None else _fields_to(parameters.compass),
        "sizes": None if parameters.sizes is None else _fields_to(parameters.sizes),
        "floored": parameters.floored,
        "lattices": parameters.lattices,
        "chosen_on": parameters.chosen_on,
        "converged": parameters.converged,
        "level": parameters.level,
        "calibrations": [_fields_to(calibration) for calibration in parameters.calibrations],
    }


def parameters_from(stored: dict[str, Any]) -> Parameters:
    """The inverse of `parameters_to`."""
    values = {
        Key(kind, owner, tuple(detail) if isinstance(detail, list) else detail): value
        for kind, owner, detail, value in stored["values"]
    }
    return Parameters(
        covariance=covariance_from(validate(TermSpec, stored["covariance"])),
        noise=np.array(stored["noise"], float),
        variance_known=np.array(stored["variance_known"], bool),
        noise_known=np.array(stored["noise_known"], bool),
        values=values,
        shape=Shape(**stored["shape"]),
        floored=tuple(stored.get("floored", ())),
        lattices=tuple(Lattice(*each) if each else None for each in stored.get("lattices", ())),
        chosen_on=stored["chosen_on"],
        converged=stored["converged"],
        level=stored["level"],
        calibrations=tuple(Calibration(**_fields_from(each)) for each in stored["calibrations"]),
        transform=BoxCox(**_fields_from(stored["transform"])) if stored["transform"] else None,
        compass=Compass(**_fields_from(stored["compass"])) if stored.get("compass") else None,
        sizes=Sizes(**_fields_from(stored["sizes"])) if stored.get("sizes") else None,
    )


def _fields_to(record: BoxCox | Calibration | Compass | Sizes) -> dict[str, Any]:
    """A dataclass of numbers and arrays as JSON."""
    return {name: _array_to(value) if isinstance(value, np.ndarray) else value for name, value in vars(record).items()}


def _fields_from(stored: dict[str, Any]) -> dict[str, Any]:
    return {name: _array_from(value) if isinstance(value, dict) else value for name, value in stored.items()}


def _array_to(array: Array) -> dict[str, Any]:
    """In base64, which is short and can hold NaN."""
    return {"shape": array.shape, "float64": base64.b64encode(array.astype("<f8").tobytes()).decode()}


def _array_from(stored: dict[str, Any]) -> Floats:
    return np.frombuffer(base64.b64decode(stored["float64"]), "<f8").astype(float).reshape(stored["shape"])
