"""Each release's interface and pickles. The files beside this one are never rewritten."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sysid
from tests.released.behaviour import behaviour
from tests.released.interface import describe

HERE = Path(__file__).parent
INTERFACES = [
    pytest.param(name, released, id=f"{file.parent.name}/{name}")
    for file in sorted(HERE.glob("*/interface.json"))
    for name, released in json.loads(file.read_text()).items()
]
PICKLES = sorted(HERE.glob("*/*.pickle"))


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
    assert name in sysid.__all__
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


def test_a_released_pickle_opens_before_sysid_is_imported():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))[0].structure)"
    command = [sys.executable, "-c", code, HERE / "0.1.0" / "oe.pickle"]
    printed = subprocess.check_output(command, cwd=Path(sysid.__file__).parents[1], text=True)
    assert printed.strip() == "OE(nb=2, nf=2, nk=1)"
