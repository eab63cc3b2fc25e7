"""Fits the contact detector's weights: `python -m benchmarks.contact.fit DATA`. It takes a few minutes on one core."""

import argparse
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from scipy.linalg import block_diag

from benchmarks.contact.examples import Examples
from streamsleep.dsp.contact import CLASSES, CLEAR_ODDS, WEIGHTS_PATH
from streamsleep.dsp.contact_evidence import gather_evidence
from streamsleep.dsp.quality import OK
from streamsleep.stages import EPOCH_S

_EXAMPLES = 180_000
_SHORT_SHARE = 0.3
_NETWORKS, _WIDTHS = 3, (64, 32)
_STEPS, _BATCH = 10_000, 512
_JITTER = 0.1  # It keeps a network from knowing the few real people by heart.
_NAP_EXAMPLES, _NAP_SHARE, _NAP_UNITS, _NAP_STEPS = 30_000, 0.2, 8, 3000
_COSTS = (2.0, 1.0, 1.0)  # For CLASSES. Other amplifiers' EEG is less like our examples than other noise is.


def measured_examples(
    data: Path, count: int, seed: int = 0, nap_share: float = 0.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Measures [n, m], indices into CLASSES [n], and each example's kind [n]."""
    rng = np.random.default_rng(seed)
    examples = Examples(data, rng)
    rows = []
    while len(rows) < count:
        samples, rate_hz, verdict, kind = examples.nap() if nap_share and rng.random() < nap_share else examples.draw()
        if rng.random() < _SHORT_SHARE:
            seconds = rng.choice([3, 4, 5, 6, 8, 10, 12, 15, 20, 25])
            start = int(rng.uniform(0, EPOCH_S - seconds) * rate_hz)
            samples = samples[start : start + int(seconds * rate_hz)]
        rows += [(each.measures[0], CLASSES.index(verdict), kind) for each in gather_evidence([samples], rate_hz)]
    measures, classes, kinds = map(np.array, zip(*rows, strict=True))
    return measures, classes, kinds


def _fitted_network(inputs: torch.Tensor, targets: torch.Tensor) -> list[tuple[np.ndarray, np.ndarray]]:
    first, second, last = (torch.nn.Linear(*sizes) for sizes in pairwise((inputs.shape[1], *_WIDTHS, len(CLASSES))))
    network = torch.nn.Sequential(first, torch.nn.ReLU(), second, torch.nn.ReLU(), last)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.1, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 6e-3, total_steps=_STEPS)
    jitters = _JITTER * torch.randn(20 * _BATCH, inputs.shape[1])
    for _ in range(_STEPS):
        batch, start = torch.randint(len(inputs), (_BATCH,)), int(torch.randint(19 * _BATCH, ()))
        logits = network(inputs[batch] + jitters[start : start + _BATCH])
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(logits, targets[batch], torch.tensor(_COSTS)).backward()
        optimiser.step()
        schedule.step()
    return [(layer.weight.data.numpy(), layer.bias.data.numpy()) for layer in (first, second, last)]


def fitted_weights(measures: np.ndarray, classes: np.ndarray) -> dict[str, np.ndarray]:
    """Several networks laid side by side as one. Their mean errs less than each on signals unlike any example."""
    torch.manual_seed(0)
    centre, spread = measures.mean(axis=0), measures.std(axis=0)
    inputs, targets = torch.from_numpy((measures - centre) / spread), torch.from_numpy(classes)
    networks = [_fitted_network(inputs, targets) for _ in range(_NETWORKS)]
    weights, biases = ([[network[layer][part] for network in networks] for layer in range(3)] for part in range(2))
    first = np.vstack(weights[0]) / spread
    return {
        "weights_0": first,
        "bias_0": np.concatenate(biases[0]) - first @ centre,
        "weights_1": block_diag(*weights[1]),
        "bias_1": np.concatenate(biases[1]),
        "weights_2": np.hstack(weights[2]) / _NETWORKS,
        "bias_2": np.mean(biases[2], axis=0),
    }


def with_naps(weights: dict[str, np.ndarray], data: Path) -> dict[str, np.ndarray]:
    """Adds units that can only speak for a brain, so that no signal which passed before is refused."""
    measures, classes, kinds = measured_examples(data, _NAP_EXAMPLES, seed=1, nap_share=_NAP_SHARE)
    torch.manual_seed(0)
    first = np.maximum(measures @ weights["weights_0"].T + weights["bias_0"], 0)
    second = np.maximum(first @ weights["weights_1"].T + weights["bias_1"], 0)
    logits = second @ weights["weights_2"].T + weights["bias_2"]
    # A nap should be clearly EEG. Noise should keep the odds that it has, as far as they matter.
    is_nap, is_noise = kinds == "nap", classes != CLASSES.index(OK)
    odds = logits[:, 0] - np.logaddexp(logits[:, 1], logits[:, 2])
    centre, spread = first.mean(axis=0), first.std(axis=0) + 0.1
    inputs, before, sign, cost = (
        torch.tensor(values[is_nap | is_noise], dtype=torch.float32)
        for values in ((first - centre) / spread, odds, np.where(is_nap, -1, 1), np.where(is_nap, 1, 2))
    )
    units = torch.nn.Linear(inputs.shape[1], _NAP_UNITS)
    optimiser = torch.optim.AdamW(units.parameters(), 2e-3, weight_decay=0.3)
    for _ in range(_NAP_STEPS):
        batch = torch.randint(len(inputs), (_BATCH,))
        after = before[batch] + units(inputs[batch]).relu().sum(dim=1)
        optimiser.zero_grad()
        (cost[batch] * torch.nn.functional.softplus(sign[batch] * after + CLEAR_ODDS)).mean().backward()
        optimiser.step()
    added = units.weight.data.numpy() / spread
    for_a_brain = np.zeros((len(CLASSES), _NAP_UNITS), np.float32)
    for_a_brain[CLASSES.index(OK)] = 1
    return weights | {
        "weights_1": np.vstack([weights["weights_1"], added]),
        "bias_1": np.append(weights["bias_1"], units.bias.data.numpy() - added @ centre),
        "weights_2": np.hstack([weights["weights_2"], for_a_brain]),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    measures, classes, _ = measured_examples(folder := parser.parse_args().data, _EXAMPLES)
    np.savez_compressed(WEIGHTS_PATH, allow_pickle=False, **with_naps(fitted_weights(measures, classes), folder))
