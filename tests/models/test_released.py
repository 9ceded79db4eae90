"""Every released model still has the density, parameters and priors that it was released with.

`released.jsonl` holds one line for each model, written by the release itself. A model's line never changes. To add
the lines of newly released models: python -m tests.models.test_released >> tests/models/released.jsonl
"""

import json
import zlib
from pathlib import Path

import pytest
import torch

from torchsv.core.data import Data
from torchsv.core.matrices import vech
from torchsv.core.space import ParameterSpace
from torchsv.models import build
from torchsv.models.registry import presets

DAYS = 6
RECORDS = [json.loads(line) for line in (Path(__file__).parent / "released.jsonl").read_text().splitlines()]


def wave(*shape, phase=0.0):
    """Irregular numbers in (-1, 1) that owe nothing to a random generator."""
    return (torch.arange(torch.Size(shape).numel(), dtype=torch.float64).square() * 0.7 + phase).sin().view(shape)


def projection(tensor):
    """One number that changes with any element of the tensor."""
    return float(f"{float((tensor.detach() * (1.5 + wave(*tensor.shape, phase=1.0))).sum()):.10g}")


def checksum(value):
    rounded = json.loads(json.dumps(value), parse_float=lambda text: f"{float(text):.6g}")
    return f"{zlib.crc32(json.dumps(rounded, sort_keys=True).encode()):08x}"


def observations(model):
    size = len(model.assets)
    root = wave(DAYS, size, size, phase=2.0)
    realized = root @ root.mT + torch.eye(size) if "realized" in model.takes else None
    index = wave(DAYS, len(model.indices), phase=3.0) if "index" in model.takes else None
    return model.observations(1.5 * wave(DAYS, size, phase=4.0), realized, index)


def path_of(model, params, y):
    size = model.initial(model.broadcast(params, 0), Data(y).at(0)[1]).event_shape[0]
    path = 0.2 * wave(DAYS, size, phase=5.0)
    if model.name.endswith("dcc"):  # its state ends in a positive definite matrix
        diagonal = vech(torch.eye(len(model.assets)))
        path[:, -len(diagonal) :] += diagonal
    return path


def describe(name, assets, options):
    model = build(name, assets, **options)
    y, space = observations(model), ParameterSpace(model)
    theta = space.unconstrain(model.example_params()) + 0.1 * wave(space.size, phase=6.0)
    params = space.constrain(theta)[0]
    path, gappy = path_of(model, params, y), y.clone()
    gappy[2] = gappy[4, 0] = gappy[0, assets - 1] = torch.nan

    numbers = {}
    for label, rows in {"complete": y, **({} if name.startswith("ma") else {"gappy": gappy})}.items():
        inputs = theta.clone().requires_grad_(), path.clone().requires_grad_()
        value = model.log_density(space.constrain(inputs[0])[0], inputs[1], Data(rows))
        # Runs store the last carry, so its meaning is part of their format.
        carry = model.carries(params, path, Data(rows))[1]
        found = value, *torch.autograd.grad(value, inputs), *([] if carry is None else [carry])
        numbers[label] = [projection(tensor) for tensor in found]
    context = Data(y).at(slice(None))[1].with_carry(model.carries(params, path, Data(y))[0])
    numbers["moments"] = [projection(tensor) for tensor in model.moments(model.broadcast(params, 1), path, context)]

    def priors():
        return checksum([parameter.spec for parameter in model.declared_parameters().values()])

    facts = {
        "parameters": " ".join(model.declared),
        "elements": checksum([(p.names, p.free, list(p.shape)) for p in model.declared_parameters().values()]),
        "state_dict": checksum(list(model.state_dict())),
        "traits": checksum([model.memory, model.demean, model.takes, model.bias_correction, model.normalised]),
        "priors": [priors()],
    }
    for named in ("default", "lln" if name == "war-sv" else "ksc", *["dk"] * ("-" not in name and name[0] != "f")):
        model.set_priors(named, y)
        facts["priors"].append(priors())
    return {"model": [name, assets, options], "facts": facts, "numbers": numbers}


@pytest.mark.parametrize("record", RECORDS, ids=lambda record: "{}-{}".format(*record["model"]))
def test_a_released_model_is_unchanged(record):
    found = describe(*record["model"])
    assert found["facts"] == record["facts"]
    for label, expected in record["numbers"].items():
        # The GFT's solver stops at 1e-6, at an iterate that may depend on the machine.
        tolerance = 1e-4 if "-" in record["model"][0] else 1e-8
        assert found["numbers"][label] == pytest.approx(expected, rel=1e-8, abs=tolerance), label


def instances(name, preset):
    if "groups" in preset.options:
        return [(3, {"groups": ["a", "b", "a"]})]
    if "components" in preset.options:
        return [(3, {"components": [[1, 1], [2, -1], [1, 0.5]]})]
    if "indices" in preset.options:
        return [(3, {"factors": 2}), (2, {"indices": 2})]
    return [(3, {})] if "-" in name else [(1, {}), (2, {})]


if __name__ == "__main__":
    recorded = {record["model"][0] for record in RECORDS}
    for name, preset in presets().items():
        for assets, options in [] if name in recorded else instances(name, preset):
            print(json.dumps(describe(name, assets, options), separators=(",", ":")))
