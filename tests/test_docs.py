"""The Python blocks of each page run in order, beside the sample log, without a warning."""

import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sysid

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").mkdir()
    shutil.copy(ROOT / "examples" / "heater.csv", tmp_path / "examples")
    namespace = {"__name__": __name__}
    for k, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, block {k}", "exec"), namespace)
    plt.close("all")
    assert namespace["sysid"] is sysid


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    members = [x for cls in (sysid.Model, sysid.Data) for x in dir(cls) if not x.startswith("_")]
    assert [name for name in sysid.__all__ + members if not re.search(rf"[`.]{name}\b", text)] == []
