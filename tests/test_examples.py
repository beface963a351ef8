import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import drive_inertia
import drive_response
import multivariable
import process_loop
import quickstart
from paper.efficiency import cramer_rao_bound
from plants import systems
from tests.cases import quietly, rng


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(
            sys, "argv", ["quickstart.py", "--out", str(tmp_path), *map(str, arguments)]
        )
        quickstart.main()
        plt.close("all")
        assert {"bode.png", "step.png"} <= {file.name for file in tmp_path.iterdir()}
        return capsys.readouterr().out

    return run


def test_the_quick_start(run):
    assert "y - offset = B/F u + C/D e" in run()


def test_the_quick_start_on_a_file(run, tmp_path):
    data = systems.closed_loop(rng()).data
    np.savetxt(
        tmp_path / "log.csv", np.c_[data.y, data.u], delimiter=",", header="T,Q", comments=""
    )
    printed = run(tmp_path / "log.csv", "--output", "T", "--input", 1, "--nb", 2, "--nf", 2)
    assert printed.startswith("BJ(nb=2, nc=1, nd=1, nf=2, nk=1)\noutputs: T; inputs: Q")
    with pytest.raises(SystemExit, match="0: 'T', 1: 'Q'"):
        run(tmp_path / "log.csv", "--output", "level")


def test_the_quick_start_on_the_gas_furnace(run, records):
    assert "nk=3)\noutputs: CO2" in run(records / "gas_furnace.csv")


def test_the_bound_is_the_papers():
    assert [cramer_rao_bound(True), cramer_rao_bound(False)] == pytest.approx(
        [1.0259, 1.9572], abs=5e-5
    )


@pytest.mark.parametrize("study", [process_loop, drive_response, multivariable, drive_inertia])
def test_a_case_study_ends_in_a_design_that_holds_on_the_true_plant(study, tmp_path):
    assert 1 < quietly(study.main, tmp_path) < 1.65
    assert len(list(tmp_path.glob("*.png"))) >= 2
    plt.close("all")
