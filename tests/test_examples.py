import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import quickstart
import systems
from paper_efficiency import cramer_rao_bound
from tests.cases import rng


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
