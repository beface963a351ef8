"""A grey box's files and pickles, and its errors on bad input."""

import json
import pickle

import control
import numpy as np
import pytest

import sysid
from plants.equations import first_state, motor_matrices, swing
from tests.structures.grey_box.test_linear import motor, response
from tests.structures.grey_box.test_nonlinear import box, pendulum

# Files


def test_a_linear_model_opens_whole_from_its_numbers(tmp_path):
    case, model = motor()
    sysid.save(model, tmp_path / "m.json")
    loaded = sysid.load(tmp_path / "m.json")
    assert loaded.summary() == model.summary()
    assert np.array_equal(loaded.cov, model.cov)
    assert np.array_equal(loaded.predict(case.data), model.predict(case.data))
    own, other = (np.array(x.frequency_band([10, 300]).magnitude) for x in (loaded, model))
    assert own == pytest.approx(other, rel=1e-7)
    with pytest.raises(sysid.StructureError, match="system="):
        loaded.structure.fit(case.data)
    again = sysid.load(tmp_path / "m.json", system=motor_matrices)
    assert again.structure == model.structure


def test_a_nonlinear_model_simulates_once_it_has_its_equations(tmp_path):
    case, model = pendulum()
    sysid.save(model, tmp_path / "m.json")
    bare = sysid.load(tmp_path / "m.json")
    assert bare.summary() == model.summary()
    with pytest.raises(sysid.StructureError, match=r"load\(path, system=\.\.\.\)"):
        bare.simulate(case.data.u)
    whole = sysid.load(tmp_path / "m.json", system=case.system)
    assert np.array_equal(whole.predict(case.data), model.predict(case.data))


@pytest.mark.parametrize(
    "make", [lambda: pendulum()[1].linearize(1), lambda: (x := response(0)).structure().fit(x.data)]
)
def test_linearisations_and_fits_to_responses_are_saved_too(make, tmp_path):
    model = make()
    sysid.save(model, tmp_path / "m.json")
    assert sysid.load(tmp_path / "m.json").summary() == model.summary()


def test_other_equations_are_refused_on_loading(tmp_path):
    def heavier(t, x, u, p):
        return swing(t, x, np.divide(u, 2), p)

    systems = {
        pendulum: [control.nlsys(heavier, first_state, states=2, inputs=1), motor_matrices],
        motor: [lambda R, **others: motor_matrices(2 * R, **others), pendulum()[0].system],
    }
    for make, others in systems.items():
        sysid.save(make()[1], tmp_path / "m.json")
        for system in others:
            with pytest.raises(sysid.DataError, match="cannot be loaded"):
                sysid.load(tmp_path / "m.json", system=system)


@pytest.mark.parametrize(
    "key", ["matrix", "slopes", "hold", "disturbances", "guesses", "trajectories"]
)
def test_a_damaged_file_is_refused(key, tmp_path):
    sysid.save(pendulum()[1], tmp_path / "m.json")
    document = json.loads((tmp_path / "m.json").read_text())
    document["structure"][key] = [[1.0]]
    (tmp_path / "m.json").write_text(json.dumps(document))
    with pytest.raises(sysid.DataError):
        sysid.load(tmp_path / "m.json")


def test_a_pickle_keeps_equations_that_can_be_imported_and_opens_without_them():
    case, model = pendulum()
    content = pickle.dumps(model)
    assert np.array_equal(pickle.loads(content).simulate(case.data.u), model.simulate(case.data.u))
    assert (
        pickle.loads(content.replace(b"first_state", b"first_stale")).summary() == model.summary()
    )
    anonymous = sysid.GreyBox(lambda **x: motor_matrices(**x), motor()[0].true).fit(motor()[0].data)
    assert pickle.loads(pickle.dumps(anonymous)).summary() == anonymous.summary()


# Bad input

TRUE = {"w2": 30, "d": 0.25, "g": 8}
LAG = [[-1.0]], [[1.0]], [[1.0]], [[0.0]]


def lag(a):
    return -a, 1, 1, 0


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: sysid.GreyBox(control.ss(*LAG), {"a": 1}), "no parameters to vary"),
        (lambda: sysid.GreyBox(lag, [1]), "guess by name"),
        (lambda: sysid.GreyBox(lag, {"a": np.nan}), "guess of a must be one finite"),
        (lambda: sysid.GreyBox(lag, {"a": 1}, hold="cubic"), "hold must be"),
        (lambda: sysid.GreyBox(lag, {"a": 1}, x0=[1]), "needs no x0"),
        (
            lambda: sysid.GreyBox(lag, {"a": 1}, constraints=[sysid.Bounds(a=(2, 3))]),
            "a=1 lies outside",
        ),
        (lambda: sysid.GreyBox(lag, {"a": 1}, constraints=[sysid.Fixed(b=2)]), "no parameter 'b'"),
        (lambda: sysid.GreyBox(lag, {"a": 1}, constraints=[sysid.Stable()]), "Bounds and Fixed"),
        (lambda: sysid.GreyBox(lag, {"b": 1}), "TypeError.*'b'"),
        (lambda: sysid.GreyBox(lambda a, b: LAG, {"a": 1}), "missing.*'b'"),
        (lambda: sysid.GreyBox(lambda a: 1 / 0, {"a": 1}), "a=1.*ZeroDivisionError"),
        (lambda: sysid.GreyBox(lambda a: None, {"a": 1}), r"must return.*\(A, B, C, D\)"),
        (lambda: sysid.GreyBox(lambda a: lag(1j), {"a": 1}), "real numbers"),
        (lambda: sysid.GreyBox(lambda a: lag(np.log(-a)), {"a": 1}), "NaN or inf at a=1"),
        (lambda: sysid.GreyBox(lambda a: (-a, [1, 1], 1, 0), {"a": 1}), r"B has the shape \(2,\)"),
        (lambda: sysid.GreyBox(lambda a: control.ss(*LAG, 0.1), {"a": 1}), "dt=0.1"),
        (lambda: box(swing, {"w2": 30, "d": 0.25}, 2), "read the parameter 'g'"),
        (lambda: box(swing, TRUE, 2, x0=[1]), "x0 has 1 value"),
        (lambda: box(swing, TRUE, 2, x0=[1, None]), "one finite number for each state"),
        (lambda: box(swing, TRUE, 2, offset=True), "into its equations"),
        (lambda: box(swing, TRUE, 2, inputs=2), "2 input"),
        (lambda: box(swing, TRUE, 2, output=None), "all 2 states are outputs"),
        (lambda: box(swing, TRUE, 3), "returns 2 value"),
        (lambda: box(swing, TRUE, 1), "update function.*IndexError"),
        (lambda: box(lambda t, x, u, p: p["a"] / x, {"a": 1}, 1), "NaN or inf.*x0"),
        (lambda: sysid.GreyBox(control.nlsys(swing, states=2, dt=0.1), TRUE), "continuous time"),
    ],
)
def test_bad_input_gets_an_error_that_names_the_cause(make, words):
    with pytest.raises(sysid.StructureError, match=words):
        make().fit(pendulum()[0].data)


def test_too_short_a_record_is_refused():
    case, _ = motor()
    with pytest.raises(sysid.DataError, match="Too few samples"):
        case.structure().fit(case.data[:6])


def test_a_nonlinear_system_takes_no_frequency_response():
    with pytest.raises(sysid.StructureError, match="linearised"):
        pendulum()[0].structure().fit(response(0).data)
