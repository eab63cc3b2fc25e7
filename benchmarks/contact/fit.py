"""Fits the contact detector's weights: `python -m benchmarks.contact.fit DATA`. It takes a few minutes on one core."""

import argparse
from pathlib import Path

import numpy as np
import torch

from benchmarks.contact.examples import Examples
from streamsleep.dsp.contact import CLASSES, WEIGHTS_PATH
from streamsleep.dsp.contact_evidence import gather_evidence
from streamsleep.stages import EPOCH_S

_EXAMPLES = 160_000
_SHORT_SHARE = 0.3
_WIDTHS = (96, 48)
_STEPS, _BATCH = 14_000, 512


def measured_examples(data: Path, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Measures [n, m], indices into CLASSES [n], and each example's kind [n]."""
    rng = np.random.default_rng(seed)
    examples = Examples(data, rng)
    rows = []
    while len(rows) < count:
        samples, rate_hz, verdict, kind = examples.draw()
        if rng.random() < _SHORT_SHARE:
            seconds = rng.choice([3, 4, 5, 6, 8, 10, 12, 15, 20, 25])
            start = int(rng.uniform(0, EPOCH_S - seconds) * rate_hz)
            samples = samples[start : start + int(seconds * rate_hz)]
        if (evidence := gather_evidence(samples, rate_hz)) is not None:
            rows.append((evidence.measures, CLASSES.index(verdict), kind))
    measures, classes, kinds = map(np.array, zip(*rows, strict=True))
    return measures, classes, kinds


def fitted_weights(measures: np.ndarray, classes: np.ndarray) -> dict[str, np.ndarray]:
    torch.manual_seed(0)
    centre, spread = measures.mean(axis=0), measures.std(axis=0)
    inputs, targets = torch.from_numpy((measures - centre) / spread), torch.from_numpy(classes)
    sizes = (measures.shape[1], *_WIDTHS, len(CLASSES))
    first, second, last = (torch.nn.Linear(*sizes[i : i + 2]) for i in range(3))
    network = torch.nn.Sequential(first, torch.nn.ReLU(), second, torch.nn.ReLU(), last)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 6e-3, total_steps=_STEPS)
    for _ in range(_STEPS):
        batch = torch.randint(len(inputs), (_BATCH,))
        # The jitter keeps it from knowing the few real people by heart.
        jittered = inputs[batch] + 0.1 * torch.randn(_BATCH, inputs.shape[1])
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(network(jittered), targets[batch]).backward()
        optimiser.step()
        schedule.step()
    weights = {}
    for number, layer in enumerate((first, second, last)):
        weights[f"weights_{number}"], weights[f"bias_{number}"] = layer.weight.data.numpy(), layer.bias.data.numpy()
    weights["weights_0"] = weights["weights_0"] / spread
    weights["bias_0"] = weights["bias_0"] - weights["weights_0"] @ centre
    return weights


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    measures, classes, _ = measured_examples(parser.parse_args().data, _EXAMPLES)
    np.savez(WEIGHTS_PATH, allow_pickle=False, **fitted_weights(measures, classes))
