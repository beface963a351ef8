"""The shape of the package, as docs/architecture.md describes it."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import sysid

ROOT = Path(sysid.__file__).parent
TOP_DOWN = [
    "storage",
    "tracking",
    "frequency",
    "selection",
    "design",
    "validation",
    "plots",
    "structures",
    "estimation",
    "diagnostics",
    "model",
    "preprocess",
    "pem",
    "wnsf",
    "algebra",
    "data",
    "display",
    "errors",
    "progress",
    "arrays",
]
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text(encoding="utf-8"))
    )
    for path in sorted(ROOT.rglob("*.py"))
}
NAMED_TUPLE_API = ("_asdict", "_fields", "_replace")
PLOT_METHODS = {
    ("sysid.model.nonlinear", "sysid.plots.maps"),
    ("sysid.data.record", "sysid.plots.traces"),
    ("sysid.data.frequency", "sysid.plots.responses"),
}


def part_of(name):
    """The public module of the maps belongs to their structure."""
    return "structures" if name == "sysid.maps" else "".join(name.split(".")[1:2])


def imports(name):
    """The modules of the package that this one imports anywhere, but for types alone."""
    nodes, found = list(TREES[name].body), set()
    while nodes:
        node = nodes.pop()
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            continue
        if isinstance(node, ast.ImportFrom):
            members = [f"{node.module}.{x.name}" for x in node.names]
            found |= {x if x in TREES else node.module for x in members}
        elif isinstance(node, ast.Import):
            found |= {x.name for x in node.names}
        nodes += ast.iter_child_nodes(node)
    return {other for other in found if other in TREES and (name, other) not in PLOT_METHODS}


def test_imports_form_no_circle():
    order = list(TopologicalSorter({name: imports(name) for name in TREES}).static_order())
    assert order[-1] == "sysid"


@pytest.mark.parametrize("part", TOP_DOWN)
def test_imports_point_down(part):
    used = {part_of(x) for name in TREES if part_of(name) == part for x in imports(name)}
    assert used <= set(TOP_DOWN[TOP_DOWN.index(part) :])


def test_every_part_has_a_place():
    assert {part_of(name) for name in TREES if "." in name} == set(TOP_DOWN)


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE_API


def foreign_private_names(tree):
    """Private names that a module imports, or reads on an object, without defining them."""
    nodes = list(ast.walk(tree))
    own = {x.name for x in nodes if isinstance(x, ast.FunctionDef | ast.ClassDef)}
    own |= {x.id for x in nodes if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)}
    own |= {x.attr for x in nodes if isinstance(x, ast.Attribute) and isinstance(x.ctx, ast.Store)}
    read = {x.attr for x in nodes if isinstance(x, ast.Attribute)}
    imported = {x.name for x in nodes if isinstance(x, ast.alias)}
    return set(filter(is_private, (read - own) | imported))


def test_no_module_reaches_into_anothers_private_names():
    assert foreign_private_names(ast.parse("from a import _b; model._c")) == {"_b", "_c"}
    found = {name: foreign_private_names(tree) for name, tree in TREES.items()}
    assert {name: names for name, names in found.items() if names} == {}


def unnamed_numbers(tree):
    """Numbers in the bodies of functions, but for those that formulas and percentages need."""
    functions = [x for x in ast.walk(tree) if isinstance(x, ast.FunctionDef)]
    nodes = [x for function in functions for line in function.body for x in ast.walk(line)]
    numbers = [x for x in nodes if isinstance(x, ast.Constant) and type(x.value) in (int, float)]
    return {(x.lineno, x.value) for x in numbers if x.value not in (0, 1, 2, 100)}


def test_every_number_that_steers_a_fit_has_a_name():
    assert unnamed_numbers(ast.parse("def f(x): return 2 * x > 0.3")) == {(1, 0.3)}
    steering = [x for x in TREES if not x.startswith(("sysid.plots", "sysid.data.re"))]
    found = {name: unnamed_numbers(TREES[name]) for name in steering}
    assert {name: numbers for name, numbers in found.items() if numbers} == {}


def test_pandas_and_tqdm_load_on_first_use():
    code = "import sys, sysid; print({'pandas', 'tqdm'} & set(sys.modules))"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT.parent, text=True)
    assert printed.strip() == "set()"
