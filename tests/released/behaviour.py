"""What a stored model must still give, as plain numbers."""

import numpy as np


def behaviour(model, data):
    values = {
        "params": model.params,
        "cov": model.cov,
        "offset": model.offset,
        "drift": model.drift,
        "noise_variance": model.noise_variance,
        "criteria": [model.loss, model.aic, model.bic],
        "prediction": model.predict(data, 2)[..., -3:],
        "noise": model.H(0.3 + 1j),
        "band": model.frequency_band([0.5]).magnitude,
    }
    if model.input_names:
        values["simulation"] = model.simulate(data.u, initial="steady")[..., -3:]
    return {key: np.ravel(np.real(value)).tolist() for key, value in values.items()}
