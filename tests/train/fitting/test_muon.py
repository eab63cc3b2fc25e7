import copy

import pytest

torch = pytest.importorskip("torch", reason="needs the train extra")

from streamsleep.train.fitting.muon import Muon  # noqa: E402


def descend(layer, optimiser, steps):
    inputs = torch.randn(200, 20, generator=torch.Generator().manual_seed(0))
    optimiser.param_groups[0]["lr"] = optimiser.param_groups[1]["lr"] = 0.03
    for _ in range(steps):
        optimiser.zero_grad()
        loss = (layer(inputs) - inputs - 1).square().mean()
        loss.backward()
        optimiser.step()
    return loss.item()


def test_it_fits_matrices_and_biases_alike():
    torch.manual_seed(0)
    layer = torch.nn.Linear(20, 20)
    assert descend(layer, Muon(layer.parameters(), weight_decay=0), 120) < 0.01


def test_a_restored_optimiser_takes_the_same_steps():
    layer = torch.nn.Linear(20, 20)
    optimiser = Muon(layer.parameters(), weight_decay=0.1)
    descend(layer, optimiser, 3)
    twin = copy.deepcopy(layer)
    restored = Muon(twin.parameters(), weight_decay=0.1)
    restored.load_state_dict(copy.deepcopy(optimiser.state_dict()))
    assert descend(layer, optimiser, 3) == descend(twin, restored, 3)
