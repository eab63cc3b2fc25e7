"""A whole night and one live update, beside YASA and beside the bare arithmetic."""

import statistics
import time
import tracemalloc
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace

import mne
import numpy as np
import onnx
import yasa
from onnx.reference import ReferenceEvaluator

from streamsleep import Scorer
from streamsleep.dsp.epoch import EPOCH_SAMPLES
from streamsleep.dsp.resampler import polyphase_taps
from streamsleep.offline.recording import score_chunks
from streamsleep.scoring.bundle import load_bundle
from streamsleep.scoring.model import Model
from streamsleep.sources.recording import RecordingSource
from streamsleep.stages import EPOCH_S

_ROUNDS = 7
_HOUR_EPOCHS = 120
_FRONT_END_PRODUCTS = 4 * 31 * 51 * 51 + 2 * 8 * 2933  # The folded Fourier transform and the wavelet levels.


def cpu_s(job: Callable[[], object]) -> float:
    started = time.process_time()
    job()
    return time.process_time() - started


def in_turn(*jobs: Callable[[], object]) -> list[float]:
    """Median CPU time of each, warm, taking turns so that a busy spell hits all alike."""
    rounds = [[cpu_s(job) for job in jobs] for _ in range(_ROUNDS + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def measure(arguments: Namespace) -> Iterator[tuple[str, str]]:
    warnings.simplefilter("ignore")
    model, source = Model(accelerator=arguments.accelerator), RecordingSource(arguments.night)
    chunks, rate_hz = list(source.chunks()), source.rate_hz
    raw = mne.io.read_raw_edf(arguments.night, preload=True, verbose="error")

    def with_yasa(recording: mne.io.BaseRaw) -> object:
        return yasa.SleepStaging(recording, eeg_name=source.channel_names[0]).predict()

    ours, with_reading, theirs = in_turn(
        lambda: score_chunks(model, chunks, rate_hz),
        lambda: score_chunks(model, RecordingSource(arguments.night).chunks(), rate_hz),
        lambda: with_yasa(raw),
    )
    yield "whole night, samples in memory", f"{ours * 1e3:.0f} ms; YASA {theirs * 1e3:.0f} ms; {theirs / ours:.1f}x"
    yield "the same, and reading the file", f"{with_reading * 1e3:.0f} ms"

    epochs = np.concatenate([chunk.samples[0] for chunk in chunks])
    epochs = epochs[: len(epochs) // round(EPOCH_S * rate_hz) * round(EPOCH_S * rate_hz)].reshape(
        -1, round(EPOCH_S * rate_hz)
    )
    scorer, hour = Scorer(rate_hz, model), raw.copy().crop(raw.times[-1] - _HOUR_EPOCHS * EPOCH_S)
    updates, theirs = in_turn(lambda: [scorer.push(epoch) for epoch in epochs[-_HOUR_EPOCHS:]], lambda: with_yasa(hour))
    update = updates / _HOUR_EPOCHS
    yield (
        "one live update",
        f"{update * 1e3:.2f} ms; YASA on the last hour {theirs * 1e3:.0f} ms; {theirs / update:.0f}x",
    )

    for nights in (1, 10):

        def score_repeated(nights: int = nights) -> None:
            shifted = (replace(c, index=c.index + n * chunks[-1].end) for n in range(nights) for c in chunks)
            score_chunks(model, shifted, rate_hz)

        (seconds,) = in_turn(score_repeated)
        tracemalloc.start()
        score_repeated()
        peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        yield f"{nights} night(s) end to end", f"{seconds * 1e3:.0f} ms, peak allocation {peak_mb:.1f} MB"

    products = polyphase_taps(rate_hz).shape[1] * EPOCH_SAMPLES + _FRONT_END_PRODUCTS + _graph_products(model)
    square = np.ones((1024, 1024), np.float32)
    products_per_s = 1024**3 / in_turn(lambda: square @ square)[0]
    bare_ms = products * len(epochs) / products_per_s * 1e3
    yield (
        "bare arithmetic",
        f"{products / 1e6:.2f} M products an epoch at {products_per_s / 1e9:.0f} G/s: {bare_ms:.0f} ms",
    )


def _graph_products(model: Model) -> int:
    """The multiplications in both graphs' matrix products, for one epoch."""
    bundle, window = load_bundle(), model.manifest.window
    features = model.normalise(model.front_end(np.eye(1, EPOCH_SAMPLES))[None], model.initial_state())[:, 0]
    cache = {"embeddings": np.zeros((1, window, model.width), np.float32), "valid": np.ones((1, window), bool)}
    total = 0
    for graph, inputs in ((bundle.embedder, {"features": features}), (bundle.encoder, cache)):
        network = onnx.load_from_string(graph)
        values = ReferenceEvaluator(network).run(None, inputs, intermediate=True)
        products = [node for node in network.graph.node if node.op_type in ("MatMul", "Gemm")]
        total += sum(values[node.output[0]].size * values[node.input[0]].shape[-1] for node in products)
    return total
