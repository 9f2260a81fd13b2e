"""The rules of docs/architecture.md that no linter checks."""

import ast
import inspect
import re
from enum import Enum
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import surface
from onlinekrig.field.covariances import FAMILIES

ROOT = Path(__file__).parents[1]
MOST_BRANCHES = 5


def _modules():
    for top in (ROOT / "onlinekrig", ROOT / "workers" / "onlinekrig_workers"):
        for path in sorted(top.rglob("*.py")):
            parts = path.relative_to(top.parent).with_suffix("").parts
            yield ".".join(parts).removesuffix(".__init__"), ast.parse(path.read_text("utf-8"))


MODULES = dict(_modules())


def package_of(module):
    """The top-level folder. The modules beside those folders count as one package."""
    parts = module.split(".")
    is_folder = len(parts) > 1 and (ROOT / "onlinekrig" / parts[1]).is_dir()
    return ".".join(parts[:2]) if parts[0] == "onlinekrig" and is_folder else parts[0]


def imported_by(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in MODULES else node.module


def test_no_module_imports_itself_through_others():
    graph = {name: set(imported_by(tree)) & set(MODULES) - {name} for name, tree in MODULES.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


def private_names(tree):
    """The private names that a module defines, and those that it takes from elsewhere."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_own = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
            (defined if is_own and isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used.update(alias.name for alias in node.names)
    return [{name for name in names if re.match("_[^_]", name)} for names in (defined, used)]


def test_no_package_uses_the_private_members_of_another():
    defined = {package_of(name): set() for name in MODULES}
    for name, tree in MODULES.items():
        defined[package_of(name)] |= private_names(tree)[0]
    ours = set().union(*defined.values()) - {"_asdict", "_fields", "_replace"}  # these are public in a named tuple
    assert "_state" in ours
    borrowed = {name: private_names(tree)[1] & ours - defined[package_of(name)] for name, tree in MODULES.items()}
    assert {name: used for name, used in borrowed.items() if used} == {}


def asks_for_an_engine_or_a_family(node):
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
        classes = set(re.findall(r"\w+", ast.unparse(node.args[1])))
        return any(name.endswith("Engine") for name in classes) or classes & {f.__name__ for f in FAMILIES.values()}
    if isinstance(node, ast.Compare):
        sides = [ast.unparse(side) for side in (node.left, *node.comparators)]
        asks = any(re.search(r"(\bfamily|engine\.name)$", side) for side in sides)
        return asks and any("'" in side for side in sides)
    return False


def test_few_places_branch_on_an_engine_or_a_family():
    assert asks_for_an_engine_or_a_family(ast.parse("term.family == 'power'", mode="eval").body)
    found = [
        f"{name}:{node.lineno}"
        for name, tree in MODULES.items()
        for node in ast.walk(tree)
        if asks_for_an_engine_or_a_family(node)
    ]
    assert len(found) <= MOST_BRANCHES, found


PUBLIC = surface.public_objects()


def public_functions(name, value):
    """Each thing that a user can call, with the docstring that `help` shows for it."""
    if surface.is_built_by_users(name, value):
        yield name, value, inspect.getdoc(value)
    if inspect.isclass(value):
        for member_name, member in surface.public_members(value).items():
            function = surface.as_function(member)
            if function and function.__module__.startswith("onlinekrig"):
                yield f"{name}.{member_name}", function, inspect.getdoc(getattr(value, member_name))


def documents(doc, name):
    """Whether a NumPy-style docstring has an entry such as `name : type` or `other, name`."""
    return bool(re.search(rf"(?m)^(\w+, )*\**{name}(, \w+)*( :.*)?$", doc or ""))


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_argument_is_documented_and_typed(name):
    faults = []
    for called, function, doc in public_functions(name, PUBLIC[name]):
        if not doc:
            faults.append(f"{called} has no docstring")
        for parameter in surface.arguments_of(function):
            if not documents(doc, parameter.name):
                faults.append(f"{called} does not explain {parameter.name}")
        if re.search(r"\bAny\b", written_signature(function)):
            faults.append(f"{called} has Any in its signature")
    assert faults == []


def written_signature(function):
    """The annotations as they stand in the source, where an alias is still its name."""
    node = ast.parse(inspect.cleandoc("\n" + inspect.getsource(function))).body[0]
    if isinstance(node, ast.ClassDef):
        fields = [each for each in node.body if isinstance(each, ast.AnnAssign)]
        makers = [each for each in node.body if getattr(each, "name", "") == "__init__"]
        return " ".join([*(ast.unparse(each.annotation) for each in fields), *(ast.unparse(m.args) for m in makers)])
    return f"{ast.unparse(node.args)} {ast.unparse(node.returns)}"


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if inspect.isclass(value)])
def test_every_public_attribute_is_documented(name):
    kind = PUBLIC[name]
    assert kind.__doc__
    undocumented = []
    for member_name, member in surface.public_members(kind).items():
        has_own_docstring = hasattr(type(member), "__get__") and not isinstance(member, Enum) and member.__doc__
        if not has_own_docstring and not any(documents(inspect.getdoc(base), member_name) for base in kind.__mro__):
            undocumented.append(member_name)
    assert undocumented == []
