"""What a program can rely on: public names, arguments, flags, routes and spec keys.

`python tests/surface.py > tests/fixtures/surface-VERSION.txt` pins a release, one promise a line.
"""

import ast
import dataclasses
import inspect
import json
import tempfile
from enum import Enum
from pathlib import Path

import typer

import onlinekrig as ok
from onlinekrig.cli import app
from onlinekrig.optuna import KrigingSampler
from onlinekrig.service.config import Settings
from onlinekrig.sklearn import KrigingRegressor
from serving import Service


def public_objects():
    """Every public class and function by its name, with the classes that only appear as results."""
    model = ok.Model(["x"], covariance=ok.Exponential(1, 1), noise=0.1)
    model.observe([[0.0], [1.0], [2.0], [3.0]], [1.0, 2.0, 0.0, 1.0])
    study = ok.Study({"x": (0, 1)})
    study.tell({"x": 0.5}, 1.0)
    return {name: getattr(ok, name) for name in ok.__all__} | {
        "sklearn.KrigingRegressor": KrigingRegressor,
        "optuna.KrigingSampler": KrigingSampler,
        "Model.drift_estimate()": type(model.drift_estimate()),
        "Model.variogram()": type(model.variogram()),
        "Study.best": type(study.best),
        "reconcile()": type(ok.reconcile([1.0, 2.0], [1.0, 1.0], [[1.0, -1.0]])),
    }


def public_members(kind):
    """The public attributes that onlinekrig gives a class, rather than a library's base class."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("onlinekrig")]
    names = {name for base in own for name in vars(base)}
    for base in own:  # attributes that its methods set
        stored = [node for node in ast.walk(ast.parse(inspect.getsource(base))) if isinstance(node, ast.Attribute)]
        names |= {node.attr for node in stored if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return {name: inspect.getattr_static(kind, name, None) for name in sorted(names) if not name.startswith("_")}


def arguments_of(function):
    """The parameters that a user may pass."""
    parameters = inspect.signature(function).parameters.values()
    return [each for each in parameters if each.name not in ("self", "cls") and not each.name.startswith("_")]


def as_function(member):
    """The function behind a method, or None for any other attribute."""
    member = getattr(member, "__func__", member)
    return member if inspect.isfunction(member) else None


# Users receive these and never build them, so their constructors promise nothing.
RESULTS = {"Innovations", "Prediction", "Report", "Snapshot", "Trial"}


def is_built_by_users(name, value):
    made_by_us = name in RESULTS or name.startswith(("Model.", "Study.")) or name.endswith("()")
    return not made_by_us and not (inspect.isclass(value) and issubclass(value, BaseException | Enum))


def python_promises():
    for name, value in public_objects().items():
        yield f"python {name}"
        if is_built_by_users(name, value):
            yield from _argument_promises(name, value)
        if not inspect.isclass(value):
            continue
        if issubclass(value, Enum):
            yield from (f"python {name}.{key} = {flag.value}" for key, flag in value.__members__.items())
            continue
        for member_name, member in public_members(value).items():
            yield f"python {name}.{member_name}"
            if function := as_function(member):
                yield from _argument_promises(f"{name}.{member_name}", function)


def _argument_promises(name, function):
    for position, parameter in enumerate(arguments_of(function)):
        yield f"python {name}({parameter.name})"
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            yield f"python {name}({parameter.name}) at {position}"
        if parameter.default is not parameter.empty:
            yield f"python {name}({parameter.name}) optional"


def command_promises(command=None, path="onlinekrig"):
    command = command or typer.main.get_command(app)
    yield f"command {path}"
    positional = [each for each in command.params if each.param_type_name == "argument"]
    for position, argument in enumerate(positional):
        yield f"command {path} argument {position}" + (" repeated" if argument.nargs < 0 else "")
    for option in command.params:
        if option not in positional:
            yield from (f"command {path} {flag}" for flag in [*option.opts, *option.secondary_opts])
    for name, inner in getattr(command, "commands", {}).items():
        yield from command_promises(inner, f"{path} {name}")


def route_promises(document):
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = f"route {method.upper()} {path}"
            yield route
            yield from (f"{route} {each['in']} {each['name']}" for each in operation.get("parameters", ()))
            for media, content in operation.get("requestBody", {}).get("content", {}).items():
                yield f"{route} takes {media}"
                keys = _keys(content.get("schema", {}), document["components"]["schemas"])
                yield from (f"{route} key {key}" for key in keys)


def config_promises():
    schema = Settings.model_json_schema()
    return (f"config {key}" for key in _keys(schema, schema["$defs"]))


def _keys(schema, definitions, path="", entered=()):
    """The dotted path of every key in a JSON schema, and every value that it lists."""
    if "$ref" in schema:
        name = schema["$ref"].rsplit("/", 1)[1]
        if name not in entered:
            yield from _keys(definitions[name], definitions, path, (*entered, name))
    for value in schema.get("enum", [schema["const"]] if "const" in schema else []):
        yield f"{path} = {json.dumps(value)}"
    for key, inner in schema.get("properties", {}).items():
        yield f"{path}.{key}"
        yield from _keys(inner, definitions, f"{path}.{key}", entered)
    nested = [schema.get("items"), schema.get("additionalProperties"), *schema.get("patternProperties", {}).values()]
    for inner in [*schema.get("anyOf", ()), *schema.get("oneOf", ()), *nested]:
        if isinstance(inner, dict):
            yield from _keys(inner, definitions, path, entered)


def promises(folder):
    """All of them. The routes are those of a service that is started in `folder`."""
    with Service(folder) as service:
        document = service.call("GET", "/openapi.json")
    return {*python_promises(), *command_promises(), *route_promises(document), *config_promises()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(*sorted(promises(Path(scratch))), sep="\n")
