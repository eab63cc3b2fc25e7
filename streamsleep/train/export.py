"""From a torch network to a bundle's ONNX graphs, checked against torch, and back."""

import io
import logging
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from streamsleep.errors import StreamsleepError
from streamsleep.scoring.bundle import Bundle, Manifest
from streamsleep.scoring.model import Model
from streamsleep.train.design import Design
from streamsleep.train.fitting.checkpoint import Checkpoint, Weights
from streamsleep.train.models.architecture import Architecture
from streamsleep.train.models.registry import architecture_class
from streamsleep.train.network import Network

logger = logging.getLogger(__name__)

PARITY_TOLERANCE = 1e-3
_OPSET = 18
_TRACED_BATCH, _CHECKED_BATCH = 2, 7  # they differ, to show that the batch size is free


def restore(design: Design, weights: Weights) -> tuple[Architecture, Network]:
    """The trained network of a design, ready to score."""
    architecture = architecture_class(design.arch)(design)
    network = architecture.build()
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise StreamsleepError(
            f"the stored weights do not fit this version's --arch {design.arch}. "
            "Use the streamsleep that trained them, or train anew."
        ) from error
    return architecture, network.eval()


def restore_bundle(bundle: Bundle) -> tuple[Architecture, Network]:
    """The torch network that a bundle was exported from."""
    if bundle.weights is None or "design" not in bundle.manifest.training:
        raise StreamsleepError(
            f"the model {bundle.manifest.name} holds graphs only, no weights to go on from. "
            "Use a bundle that `streamsleep train` wrote."
        )
    with np.load(io.BytesIO(bundle.weights), allow_pickle=False) as stored:
        weights = {name: torch.from_numpy(stored[name]) for name in stored}
    return restore(Design.from_stored(bundle.manifest.training["design"]), weights)


def same_weights(first: Bundle, second: Bundle) -> bool:
    """Whether two bundles of one design hold the same network."""
    ours, theirs = (restore_bundle(bundle)[1].state_dict() for bundle in (first, second))
    return all(torch.equal(ours[name], theirs[name]) for name in ours)


def export_checkpoint(checkpoint: Checkpoint, name: str) -> tuple[Bundle, float]:
    """The bundle of a checkpoint's best weights, and its largest difference from torch."""
    if checkpoint.weights is None or checkpoint.examples is None:
        raise StreamsleepError(
            "the checkpoint has no trained network yet. Finish it with `streamsleep train --resume`."
        )
    run = checkpoint.run
    design = Design.from_stored(run["design"])
    _, network = restore(design, checkpoint.weights)
    manifest = Manifest(
        name=name,
        architecture=design.arch,
        front_end=design.front_end,
        window=network.encoder.window,
        lags=network.encoder.lags,
        channels=run["channels"],
        high_pass_hz=run["high_pass_hz"],
        normaliser=dict(run["normaliser"]),
        live=not design.bidirectional,
        training={
            "design": asdict(design),
            "parameters": sum(parameter.numel() for parameter in network.parameters()),
            "passes": {phase: len(state["history"]) for phase, state in checkpoint.phases.items()},
            **{key: run[key] for key in ("settings", "data", "fine_tuned_from")},
        },
    )
    features = checkpoint.examples
    with torch.no_grad():
        window = _window(network.embedder(features), manifest.window, _TRACED_BATCH)
    bundle = Bundle(
        manifest,
        _graph(network.embedder, {"features": features[:_TRACED_BATCH]}, "embedding"),
        _graph(network.encoder, dict(zip(("embeddings", "valid"), window, strict=True)), "logits"),
        _pack(checkpoint.weights),
    )
    return bundle, check_parity(bundle, network, features)


def check_parity(bundle: Bundle, network: Network, features: Tensor) -> float:
    """The largest difference between ONNX Runtime and torch; too large a one is an error."""
    model = Model(bundle, accelerator="cpu")
    with torch.no_grad():
        embeddings = network.embedder(features)
        window, valid = _window(embeddings, bundle.manifest.window, _CHECKED_BATCH)
        probabilities = network.encoder(window, valid).softmax(-1).numpy()
    scale = max(float(embeddings.abs().max()), 1.0)
    differences = (
        np.abs(model.embed(features.numpy()) - embeddings.numpy()).max() / scale,
        np.abs(model.encode(window.numpy(), valid.numpy()) - probabilities).max(),
    )
    if not (difference := float(np.max(differences))) <= PARITY_TOLERANCE:
        raise StreamsleepError(
            f"the exported graphs differ from torch by {difference:.2g}, more than {PARITY_TOLERANCE}. "
            "Upgrade torch and onnxruntime, then run `streamsleep export` on the checkpoint."
        )
    return difference


def _window(embeddings: Tensor, length: int, batch: int) -> tuple[Tensor, Tensor]:
    """Caches of real embeddings: one full, one at the night's start, the others with holes."""
    generator = torch.Generator().manual_seed(0)
    valid = torch.rand(batch, length, generator=generator) > 0.2
    valid[0], valid[1] = True, torch.arange(length) == length - 1
    chosen = torch.randint(len(embeddings), (batch, length), generator=generator)
    return embeddings[chosen] * valid[..., None], valid


def _graph(module: nn.Module, inputs: Mapping[str, Tensor], output: str) -> bytes:
    options: dict[str, Any] = {"input_names": list(inputs), "output_names": [output], "opset_version": _OPSET}
    examples = tuple(inputs.values())
    with warnings.catch_warnings(action="ignore"):
        try:
            # Tracing takes a tenth of the time; torch.export covers what it cannot express.
            buffer: Any = io.BytesIO()
            axes = {name: {0: "batch"} for name in (*inputs, output)}
            torch.onnx.export(module, examples, buffer, dynamo=False, dynamic_axes=axes, **options)
            graph = onnx.load_from_string(buffer.getvalue())
        except RuntimeError as error:
            logger.debug("tracing failed (%s); using torch.export", error)
            shapes = tuple({0: "batch"} for _ in inputs)
            program = torch.onnx.export(module, examples, dynamo=True, dynamic_shapes=shapes, verbose=False, **options)
            assert program is not None
            graph = program.model_proto
    for node in graph.graph.node:  # stack traces name the trainer's own folders
        node.ClearField("metadata_props")
        node.ClearField("doc_string")
    # An exporter may not infer the fixed sizes, and the scorer reads the embedding's width here.
    with torch.no_grad():
        sizes = module(*examples).shape
    for dimension, size in list(zip(graph.graph.output[0].type.tensor_type.shape.dim, sizes, strict=True))[1:]:
        dimension.dim_value = size
    serialised: bytes = graph.SerializeToString()
    return serialised


def _pack(weights: Weights) -> bytes:
    """An npz without the time of writing, so that the same weights give the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, tensor in weights.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.save(member, tensor.numpy())
    return buffer.getvalue()
