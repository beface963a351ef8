"""What a stored object must still give, as plain numbers and text."""

import dataclasses

import numpy as np

import sysid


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


def contents(item, data):
    """Of any public object. `data` is a record that suits it, where it needs one."""
    if isinstance(item, list):
        parts = enumerate(contents(x, data) for x in item)
        return {f"{k}.{key}": value for k, part in parts for key, value in part.items()}
    values = {"type": type(item).__name__, **_values(item, data)}
    return {key: x if isinstance(x, str) else _numbers(x) for key, x in values.items()}


def _numbers(values):
    flat = np.ravel(values)
    return (flat.view(float) if np.iscomplexobj(flat) else flat.astype(float)).tolist()


def _values(item, data):
    match item:
        case sysid.Model():
            return behaviour(item, data) | _fit(item)
        case sysid.NonlinearModel():
            signals = {"simulation": item.simulate(data), "prediction": item.predict(data, 2)}
            block = {f"linear.{k}": x for k, x in behaviour(item.linear, data).items()}
            own = {"params": item.params, "cov": item.cov, "slope": item.linearize(0.3).params}
            return {k: x[-3:] for k, x in signals.items()} | block | own | _fit(item)
        case sysid.Tracker():
            past = {
                "history": item.history()
                .filter(regex="^(?!static_gain|time_constant)")
                .to_numpy()[:2],
                "samples": item.samples,
            }
            item.update(data)
            return past | {"params": item.model.params}
        case sysid.Data():
            return {"text": repr(item), "y": item.y[:5], "u": item.u[:5]}
        case sysid.FrequencyData():
            names = ("response", "omega", "std_err")
            return {"text": repr(item), **{x: getattr(item, x)[:5] for x in names}}
        case sysid.Ranking():
            return {"names": repr([x.name for x in item.candidates]), "best": item.best.params}
        case sysid.ResidualCheck():
            return {"p": [item.white_pvalue, item.independent_pvalue, item.linear_pvalue]}
        case sysid.Forecast() | sysid.FrequencyBand():
            return {"values": item}
        case sysid.PEM():
            return {"start": item.start.params, "max_iter": item.max_iter}
        case _ if hasattr(item, "labels"):
            return {"fit": item.fit, "labels": repr(item.labels)}
        case _ if callable(item):
            return {"values": item(np.linspace(-2, 2, 7))}
    return {"text": repr(item)}


def _fit(model):
    report = dataclasses.asdict(model.report)
    texts = {f"report.{name}": repr(value) for name, value in report.items()}
    return texts | {"structure": repr(model.structure), "names": repr(model.param_names)}
