"""Joins the signal path, the check of quality, the cache and a bundle's two graphs into one."""

import json
from contextlib import suppress

import numpy as np
import onnx
from onnx import TensorProto, helper, version_converter

from streamsleep.dsp import quality
from streamsleep.dsp.epocher import HIGHEST_RATE_HZ, LOWEST_RATE_HZ
from streamsleep.errors import StreamsleepError
from streamsleep.scoring.bundle import Bundle, Manifest
from streamsleep.scoring.model import Model
from streamsleep.stages import EPOCH_S, SCORED_STAGES
from streamsleep.train.portable import faults, filters, gaps
from streamsleep.train.portable.contact import judge_contact
from streamsleep.train.portable.descriptors import describe
from streamsleep.train.portable.faults import CODES
from streamsleep.train.portable.normalisers import NORMALISERS
from streamsleep.train.portable.repeats import is_repeated
from streamsleep.train.portable.tensors import GraphBuilder, State, Tensor, join

FORMAT_VERSION = 1
PRODUCER = "streamsleep"

_OPSET, _IR_VERSION = 18, 8


def portable_graph(bundle: Bundle, rate_hz: float) -> onnx.ModelProto:
    """Not yet verified. docs/building/apps.md describes its inputs, outputs and metadata."""
    rate_hz, manifest = _whole_rate(rate_hz), bundle.manifest
    _check_manifest(manifest)
    model = Model(bundle, "cpu")
    embedder, encoder = (_standard_graph(part, manifest) for part in (bundle.embedder, bundle.encoder))
    builder = GraphBuilder()
    state = State(builder)

    filtered, code = _filter_and_judge(Tensor(builder, "samples"), rate_hz, manifest.high_pass_hz, state)
    good = code.equals(CODES[quality.OK])
    settings = dict(manifest.normaliser)
    features = NORMALISERS[settings.pop("name")](describe(filtered), good, state, **settings)
    embedding = good.choose(builder.inline(embedder, "embedder/", features=features), 0.0)
    window = _cached(embedding, "embeddings", manifest.window, model.width, state)
    # Every open epoch's quality is remembered, even if the encoder's window is shorter.
    valid = _cached(good, "valid", max(manifest.window, manifest.lags + 1), 1, state)
    logits = builder.inline(
        encoder, "encoder/", embeddings=window.reshape(-1, model.width), valid=valid[:, -manifest.window :] > 0
    )
    scored = valid.take(-1 - np.arange(manifest.lags + 1)).reshape(-1, 1) > 0
    scored.choose(logits.apply("Softmax"), 0.0).apply("Identity", output="probabilities")
    code.reshape().apply("Cast", to=TensorProto.INT32, output="quality")
    state.next().apply("Identity", output="next_state")
    return _finished(builder, model, rate_hz, state.size)


def _filter_and_judge(raw: Tensor, rate_hz: int, high_pass_hz: float, state: State) -> tuple[Tensor, Tensor]:
    """The epoch at 100 Hz [batch, 3000], and the code of its quality [batch, 1]."""
    past = filters.history_size(rate_hz)
    samples = gaps.mark_usable(raw, rate_hz, state)
    bridged = gaps.bridge(samples, rate_hz, state.read("last sample"), state.read("has last sample"))
    history = state.read("history", past)
    signal = join([history, filters.high_pass(bridged.steps, history[:, -1:], rate_hz, high_pass_hz)])
    filtered = filters.resampled(signal, rate_hz)
    fault = faults.judge(samples, filtered, rate_hz)
    goes_on = ~fault.equals(CODES[quality.RAILED])  # The filters start anew after the rails.
    state.write("last sample", samples.values[:, -1:])
    state.write("has last sample", samples.usable[:, -1:] * goes_on)
    state.write("history", signal[:, -past:] * goes_on)
    repeated = is_repeated(samples, fault.equals(CODES[quality.OK]), rate_hz, state)
    fault = repeated.choose(CODES[quality.REPEATED], fault)
    sound = fault.equals(CODES[quality.OK])
    return filtered, sound.choose(judge_contact(samples, bridged, sound, rate_hz, state), fault)


def _cached(newest: Tensor, name: str, epochs: int, width: int, state: State) -> Tensor:
    """[batch, epochs × width], with the `newest` last."""
    if epochs == 1:
        return newest
    window = join([state.read(name, (epochs - 1) * width), newest])
    state.write(name, window[:, width:])
    return window


def _whole_rate(rate_hz: float) -> int:
    if not (LOWEST_RATE_HZ <= rate_hz <= HIGHEST_RATE_HZ and rate_hz == int(rate_hz)):
        raise StreamsleepError(
            f"a portable file needs a whole sampling rate from {LOWEST_RATE_HZ} to {HIGHEST_RATE_HZ} Hz, "
            f"not {rate_hz:.10g} Hz. Resample in the app, and give that rate as --rate."
        )
    return int(rate_hz)


def _check_manifest(manifest: Manifest) -> None:
    if manifest.front_end != "bands":
        raise _not_portable(manifest, f"it takes {manifest.front_end} features, and only bands can be")
    if manifest.channels != 1:
        raise _not_portable(manifest, f"it takes {manifest.channels} channels, and a portable file takes one")
    if not manifest.live:
        raise _not_portable(manifest, "it looks at later epochs, so it cannot score live")
    if (name := manifest.normaliser.get("name")) not in tuple(NORMALISERS):
        raise _not_portable(manifest, f"its normaliser is {name!r}")


def _standard_graph(serialised: bytes, manifest: Manifest) -> onnx.GraphProto:
    part = onnx.load_from_string(serialised)
    if not any(node.domain for node in part.graph.node):
        with suppress(RuntimeError, version_converter.ConvertError):
            return version_converter.convert_version(part, _OPSET).graph
    raise _not_portable(manifest, f"its graphs need more than the standard operators of ONNX opset {_OPSET}")


def _not_portable(manifest: Manifest, reason: str) -> StreamsleepError:
    return StreamsleepError(
        f"the model {manifest.name} cannot be made portable: {reason}. "
        "Export `default`, or a model from `streamsleep train --arch bands`."
    )


def _finished(builder: GraphBuilder, model: Model, rate_hz: int, state_size: int) -> onnx.ModelProto:
    def port(name: str, *sizes: int, kind: int = TensorProto.FLOAT) -> onnx.ValueInfoProto:
        return helper.make_tensor_value_info(name, kind, ["batch", *sizes])

    lags = model.manifest.lags
    inputs = [port("samples", EPOCH_S * rate_hz), port("state", state_size)]
    outputs = [
        port("probabilities", lags + 1, len(SCORED_STAGES)),
        port("quality", kind=TensorProto.INT32),
        port("next_state", state_size),
    ]
    graph = helper.make_graph(builder.nodes, "scorer", inputs, outputs, builder.constants)
    opsets = [helper.make_opsetid("", _OPSET)]
    portable = helper.make_model(graph, producer_name=PRODUCER, ir_version=_IR_VERSION, opset_imports=opsets)
    metadata = {
        "format_version": FORMAT_VERSION,
        "model": model.name,
        "rate_hz": rate_hz,
        "epoch_s": EPOCH_S,
        "lags": lags,
        "state_size": state_size,
        "stages": json.dumps(SCORED_STAGES),
        "quality_codes": json.dumps(quality.VERDICTS),
    }
    helper.set_model_props(portable, {key: str(value) for key, value in metadata.items()})
    return portable
