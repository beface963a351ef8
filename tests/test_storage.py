import json
import pickle
import pickletools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import sysid
from tests.cases import ALL, fitted, problem, quietly

SAVED = sorted((Path(__file__).parent / "saved").glob("*/*.json"))


@pytest.fixture
def path(tmp_path):
    sysid.save(fitted("BJ")[0], tmp_path / "model.json")
    return tmp_path / "model.json"


@pytest.mark.parametrize("name", ALL)
def test_a_round_trip_is_exact(name, path):
    model, data = fitted(name)
    sysid.save(model, path)
    copy = sysid.load(str(path))
    assert (copy.structure, copy.report, copy.summary()) == (
        model.structure,
        model.report,
        model.summary(),
    )
    for read in (
        lambda m: m.params,
        lambda m: m.cov,
        lambda m: m.noise_variance,
        lambda m: m.predict(data, 2),
    ):
        np.testing.assert_array_equal(read(copy), read(model))


def test_constraints_names_and_warnings_survive(path):
    structure, _, data = problem("two by two")
    constraints = [
        sysid.Fixed(d1_y1=0.5),
        sysid.Linear({"f1_y1_u2": 2}, -0.6),
        sysid.StaticGain([[5, None], [None, None]]),
        sysid.Integrator(output=1, input=1),
    ]
    data = sysid.Data(y=data.y, u=data.u, output_names=["θ °C", 'a "b"'])
    model = quietly(replace(structure, constraints=constraints).fit, data)
    sysid.save(model, path)
    copy = sysid.load(path)
    assert (copy.structure, copy.output_names, copy.summary()) == (
        model.structure,
        data.output_names,
        model.summary(),
    )
    assert copy.report.warnings


def test_there_is_a_released_file_of_every_structure():
    kinds = {type(sysid.load(file).structure).__name__ for file in SAVED}
    polynomial = {"BJ", "OE", "ARMAX", "ARX", "ARMA", "SemiParametric"}
    assert kinds == polynomial | {"SS", "Continuous", "HammersteinWiener", "GreyBox", "NARX"}


@pytest.mark.parametrize("file", SAVED, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_released_files_open_whole(file):
    """These files are never rewritten: every later release must read them."""
    saved, model = json.loads(file.read_text()), sysid.load(file)
    if "maps" in saved:
        values = [x for curve in saved["maps"]["curves"] for x in curve["values"]]
        assert model.params.tolist() == saved["values"] + values
        root = np.delete(saved["maps"]["covariance_root"], len(saved["values"]), 0)  # the offset
        np.testing.assert_allclose(model.cov, root @ root.T)
        model = model.linear
    rows = [saved["names"].index(name) for name in model.param_names]
    root = np.array(saved["covariance_root"])[rows]
    assert model.params.tolist() == [saved["values"][k] for k in rows]
    np.testing.assert_allclose(model.cov, root @ root.T)
    noise = np.nan if saved["source"].get("band") else np.ravel(saved["noise_covariance"])
    np.testing.assert_array_equal(np.ravel(model.noise_variance), noise)
    assert (model.dt, model.loss, list(model.report.warnings)) == (
        saved["source"]["dt"],
        saved["loss"],
        saved["report"]["warnings"],
    )
    assert len(model.structure.constraints) == len(saved["structure"]["constraints"])
    if isinstance(model, sysid.Model):
        assert np.ravel(model.offset).tolist() == saved["offset"]
        assert model.H.noutputs == len(saved["source"]["output_names"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "not a sysid model"),
        (lambda text: "[" * 100_000, "not a sysid model"),
        (lambda text: '{"a": 1}', "not a sysid model"),
        (lambda text: text.replace('"version": 3', '"version": 4'), "newer"),
        (lambda text: text.replace('"version": 3', '"version": null'), "version is None"),
        (lambda text: text.replace('"BJ"', '"os.system"'), "'os.system' is unknown"),
        (lambda text: text.replace('"nb": 2', '"nb": 3'), "parameter names"),
        (lambda text: text.replace('"values": [', '"values": [1, '), "no valid 'values'"),
        (lambda text: text.replace('"drift": [[', '"drift": [[NaN'), "no valid 'drift'"),
        (lambda text: text.replace('"report"', '"other"'), "no valid 'report'"),
        (lambda text: text.replace('"dt": 0.5', '"dt": -1'), "sample time"),
    ],
)
def test_bad_files(path, change, message):
    path.write_text(change(path.read_text()))
    with pytest.raises(sysid.DataError, match=message):
        sysid.load(path)


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        sysid.save(fitted("OE")[0], path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]


@pytest.mark.parametrize("name", ALL)
def test_a_pickle_names_one_function_and_no_class(name):
    operations = pickletools.genops(pickle.dumps(fitted(name)[0], protocol=3))
    named = [argument for operation, argument, _ in operations if operation.name == "GLOBAL"]
    assert named == ["sysid.storage.pickles restore"]
