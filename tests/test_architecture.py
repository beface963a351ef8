import ast
import subprocess
import sys
from pathlib import Path

import pytest

import sysid

ROOT = Path(sysid.__file__).parent
LAYERS = {
    "plots": 1,
    "selection": 1,
    "validation": 1,
    "storage": 1,
    "structures": 2,
    "solvers": 3,
    "model": 3,
}
MODULES = [path for path in sorted(ROOT.rglob("*.py")) if path != ROOT / "__init__.py"]


def imported_parts(path):
    """The parts of the package that a module imports when it loads."""
    nodes = [
        x for x in ast.parse(path.read_text(encoding="utf-8")).body if isinstance(x, ast.ImportFrom)
    ]
    return {x.module.split(".")[1] for x in nodes if x.module.startswith("sysid.")}


@pytest.mark.parametrize("part", sorted({path.relative_to(ROOT).parts[0] for path in MODULES}))
def test_imports_point_down(part):
    own = part.removesuffix(".py")
    used = {
        name
        for path in MODULES
        if path.relative_to(ROOT).parts[0] == part
        for name in imported_parts(path)
    }
    assert all(LAYERS.get(name, 4) >= LAYERS.get(own, 4) for name in used)


def test_pandas_and_tqdm_load_on_first_use():
    code = "import sys, sysid; print({'pandas', 'tqdm'} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT.parent, text=True).strip()
        == "set()"
    )
