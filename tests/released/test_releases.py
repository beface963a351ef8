"""Each release's interface and pickles. The files beside this one are never rewritten."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sysid
from sysid.storage.legacy import OLD_NAMES
from tests.cases import quietly
from tests.released.behaviour import behaviour, contents
from tests.released.interface import describe, public_names

HERE = Path(__file__).parent
INTERFACES = [
    pytest.param(name, released, id=f"{file.parent.name}/{name}")
    for file in sorted(HERE.glob("*/interface.json"))
    for name, released in json.loads(file.read_text()).items()
]
PICKLES = sorted(HERE.glob("0.1.0/*.pickle"))
OBJECTS = sorted(HERE.glob("*/objects/*.pickle"))
FILES = sorted(HERE.glob("*/files/*.json"))


def accepts(now, released):
    """Whether every call that suited the released arguments suits these, with the same meaning."""
    if released is None:
        return True

    def by_position(arguments):
        return [x for x in arguments if x[1] != "KEYWORD_ONLY" and x[1] != "VAR_KEYWORD"]

    added = [x for x in now if x not in released]
    return (
        all(x in now for x in released)
        and by_position(now)[: len(by_position(released))] == by_position(released)
        and all(default is not None for _, _, default in added)
    )


def test_the_comparison_of_arguments_sees_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert accepts([a, b, ["c", "KEYWORD_ONLY", "None"]], [a, b])
    for broken in ([a], [b, a], [a, [*b[:2], "2"]], [a, b, ["c", "KEYWORD_ONLY", None]]):
        assert not accepts(broken, [a, b])


@pytest.mark.parametrize(("name", "released"), INTERFACES)
def test_released_names_and_arguments_stay(name, released):
    assert name in public_names()
    now = describe(name)
    assert accepts(now["arguments"], released["arguments"])
    assert set(released["bases"]) <= set(now["bases"])
    for member, arguments in released["members"].items():
        assert accepts(now["members"][member], arguments), member


@pytest.mark.parametrize("file", PICKLES, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_released_pickles_open_whole(file):
    expected = json.loads((file.parent / "pickles.json").read_text())[file.stem]
    model, data = pickle.loads(file.read_bytes())
    assert (type(model), type(data), type(model.report)) == (sysid.Model, sysid.Data, sysid.Report)
    assert [repr(data), np.nansum(data.y)] == pytest.approx(expected["data"])
    assert repr(model.structure) == expected["structure"]
    for field, value in expected["report"].items():
        assert getattr(model.report, field) == (tuple(value) if isinstance(value, list) else value)
    for key, values in behaviour(model, data).items():
        np.testing.assert_allclose(values, expected["behaviour"][key], rtol=1e-7, err_msg=key)
    assert pickle.loads(pickle.dumps(model)).summary() == model.summary()


def test_a_released_pickle_keeps_the_fields_of_a_users_structure():
    model, _ = pickle.loads((HERE / "0.1.0" / "own_structure.pickle").read_bytes())
    assert pickle.loads(pickle.dumps(model)).structure.label == "rig B"


def assert_as_released(item, data, file):
    expected = json.loads((file.parents[1] / "contents.json").read_text())[file.stem]
    found = quietly(contents, item, data)
    for key, value in expected.items():
        if isinstance(value, str):
            assert found[key] == value, key
        else:
            np.testing.assert_allclose(found[key], value, rtol=1e-6, atol=1e-12, err_msg=key)


def label(file):
    return f"{file.parents[1].name}/{file.stem}"


@pytest.mark.parametrize("file", OBJECTS, ids=label)
def test_released_objects_open_whole_and_pickle_again(file):
    item, data = pickle.loads(file.read_bytes())
    again = pickle.loads(pickle.dumps(item))
    assert_as_released(item, data, file)
    assert_as_released(again, data, file)


@pytest.mark.parametrize("file", FILES, ids=label)
def test_released_files_open_whole(file):
    _, data = pickle.loads((file.parents[1] / "objects" / f"{file.stem}.pickle").read_bytes())
    assert_as_released(sysid.load(file), data, file)


@pytest.mark.parametrize(
    "file", ["0.1.0/oe.pickle", "0.2.0/objects/solvers.pickle", "0.2.0/objects/structures.pickle"]
)
def test_a_released_pickle_opens_before_sysid_is_imported(file):
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))[0])"
    command = [sys.executable, "-c", code, HERE / file]
    printed = subprocess.check_output(command, cwd=Path(sysid.__file__).parents[1], text=True)
    assert "OE(nb=2, nf=2, nk=1)" in printed or "WNSF(arx_order=(20, 40)" in printed


@pytest.mark.parametrize("name", OLD_NAMES)
def test_no_stand_in_takes_the_name_of_a_living_module(name):
    path = Path(sysid.__file__).parents[1].joinpath(*name.split("."))
    assert not path.with_suffix(".py").exists()
    assert not (path / "__init__.py").exists()
