import inspect

import numpy as np
import pytest
from scipy.stats import norm

import sysid
from tests.cases import fitted, problem


def test_polynomial_shapes():
    armax, arma, three, coupled = (
        fitted(x)[0] for x in ("ARMAX", "ARMA", "three inputs", "coupled")
    )
    assert [len(getattr(armax, x)) for x in "ABCDF"] == [3, 3, 2, 1, 1]
    assert (arma.G, arma.F.tolist(), arma.D.tolist()) == (None, [1], [1])
    assert [len(B) for B in three.B[0]] == [5, 1, 10]
    assert three.C.ndim == 1
    assert [[A[0] for A in row] for row in coupled.A] == [[1, 0], [0, 1]]


def test_intervals_criteria_and_noise():
    model, data = fitted("BJ")
    np.testing.assert_allclose(
        model.conf_int(0.9).T, norm.interval(0.9, model.params, model.std_err)
    )
    e = model.residuals(data)
    deviance = -2 * norm.logpdf(e, scale=np.sqrt(np.mean(e**2))).sum()
    assert [model.aic, model.bic] == pytest.approx([deviance + 2 * 7, deviance + 7 * np.log(1000)])
    assert model.noise_variance == pytest.approx(9, rel=0.1)
    np.testing.assert_allclose(
        fitted("coupled")[0].noise_variance / 9, [[1, 0.7], [0.7, 0.74]], atol=0.1
    )
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.conf_int(95)


def test_the_summary_shows_the_equation_and_the_estimates():
    model, _ = fitted("ARMAX")
    text = model.summary()
    assert "A (y - offset) = B u + C e" in text
    assert f"C = 1 + {model.C[1]:.3f} q^-1" in text
    assert f"± {model.std_err[-1]:.2g}" in text
    text.encode("cp1252")  # a Windows console can print it


def test_names_stay_text_in_html():
    structure, _, data = problem("BJ")
    data = sysid.Data(y=data.y, u=data.u, output_names="<script>&", input_names="$x$")
    model = structure.fit(data)
    for shown in (model, sysid.compare(data, model)):
        assert "&lt;script&gt;&amp;" in shown._repr_html_()
        assert "<script>" not in shown._repr_html_()


@pytest.mark.parametrize("name", sysid.__all__)
def test_everything_public_is_documented(name):
    item = getattr(sysid, name)
    members = [
        x
        for key, x in vars(item).items()
        if key[0] != "_" and (inspect.isfunction(x) or isinstance(x, property))
    ]
    assert all(x.__doc__ for x in [item, *members])
