"""The portable file against the live scorer: its stages, its refusals, its cost in batches and in a browser."""

import argparse
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import edfio
import numpy as np
from scipy.signal import resample_poly

from benchmarks import rig  # It also lets the tests' modules be imported.
from benchmarks.contact import noises
from streamsleep.errors import StreamsleepError
from streamsleep.scoring.bundle import load_bundle
from streamsleep.scoring.model import Model
from streamsleep.scoring.stream_state import StreamState, score_epochs
from streamsleep.stages import EPOCH_S
from streamsleep.stream.chunk import Chunk
from streamsleep.train.portable.comparison import Comparison, PortableScorer, compare
from streamsleep.train.portable.graph import portable_graph
from streamsleep.train.portable.trial_nights import with_gaps, with_offset
from tests.signal_faults import frozen, sent_twice

Figures = Iterator[tuple[str, str]]

_RATES_HZ = (100, 128, 250, 256, 500)
_NOISE_EPOCHS = 40
_TIMED_EPOCHS = 300
_MOST_IN_A_CPU_CALL = 1000  # A call takes half a megabyte for each stream, and a larger one is no faster.


@cache
def _scorer(rate_hz: int, accelerator: str) -> PortableScorer:
    return PortableScorer(portable_graph(load_bundle(), rate_hz), accelerator)


def _signals(path: Path, rate_hz: int) -> list[np.ndarray]:
    """Each channel in whole epochs, [epochs, n]. A flat epoch stays flat, which resampling alone would blur."""
    channels = []
    for signal in edfio.read_edf(path).signals:
        own_hz = round(signal.sampling_frequency)
        own = signal.data[: len(signal.data) // (EPOCH_S * own_hz) * EPOCH_S * own_hz].reshape(-1, EPOCH_S * own_hz)
        epochs = resample_poly(own.ravel(), rate_hz, own_hz, padtype="mean").reshape(len(own), -1)
        channels.append(np.where(np.ptp(own, axis=1, keepdims=True) > 0, epochs, own[:, :1]))
    return channels


def _compared(nights: list[np.ndarray], rate_hz: int, accelerator: str) -> str:
    scorer, model = _scorer(rate_hz, accelerator), Model(accelerator="cpu")
    parts = [vars(compare(scorer, model, night.ravel())) for night in nights]
    whole = Comparison(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    same, refused = whole.same_stage, whole.refused_too
    return f"{same.sum()} of {len(same)} stages ({same.mean():.2%}); {refused.sum()} of {len(refused)} refusals"


def stages(arguments: argparse.Namespace) -> Figures:
    sets = [("ucddb/nights", rate_hz) for rate_hz in _RATES_HZ]
    for folder, rate_hz in [*sets, ("ucddb/wake_and_deep", 128), ("forehead", 512), ("awake_muse", 256)]:
        nights = [
            night for path in sorted((arguments.data / folder).glob("*.edf")) for night in _signals(path, rate_hz)
        ]
        changes = {"as it is": np.asarray, "offset": with_offset, "gaps": partial(with_gaps, rate_hz=rate_hz)}
        for name, change in changes.items() if nights else ():
            figure = _compared([change(night) for night in nights], rate_hz, arguments.accelerator)
            yield f"{folder} at {rate_hz} Hz, {name}", figure


def noise(arguments: argparse.Namespace) -> Figures:
    rng, kinds = np.random.default_rng(0), noises.NAMED | noises.UNSEEN
    for rate_hz in _RATES_HZ:
        time_s = np.arange(EPOCH_S * rate_hz) / rate_hz
        nights = [np.array([30 * kind(rng, time_s) for _ in range(_NOISE_EPOCHS)]) for kind in kinds.values()]
        yield f"{len(kinds)} kinds at {rate_hz} Hz", _compared(nights, rate_hz, arguments.accelerator)
        nights = [with_gaps(night, rate_hz) for night in nights]
        yield f"{len(kinds)} kinds at {rate_hz} Hz, gaps", _compared(nights, rate_hz, arguments.accelerator)
    nights = [night for path in sorted(arguments.data.glob("open_input/*.edf")) for night in _signals(path, 256)]
    yield "a Muse's open input", _compared(nights, 256, arguments.accelerator)
    hour = _signals(arguments.data / "ucddb/nights/ucddb022.edf", 128)[0][400:520].ravel()
    nights = [frozen(hour, 128, loop_s) for loop_s in (0.5, 3.3, 20, 100)] + [
        sent_twice(hour, 128, n) for n in (4, 12, 64)
    ]
    yield "frozen buffers and doubled packets", _compared(nights, 128, arguments.accelerator)


def batches(arguments: argparse.Namespace) -> Figures:
    """One epoch of each stream. A GPU's work is not processor time, so there the clock counts."""
    clock = time.process_time if arguments.accelerator == "cpu" else time.perf_counter
    scorer, model = _scorer(rig.SECOND, arguments.accelerator), Model(accelerator=arguments.accelerator)
    night = rig.simulated_seconds(EPOCH_S * _TIMED_EPOCHS).reshape(_TIMED_EPOCHS, -1)
    for batch in arguments.batches:
        costs = []
        for step in (_portable_step(scorer, batch), _live_step(model, batch)):
            seconds = []
            for number in range(max(3, _TIMED_EPOCHS // batch)):
                samples = night[(np.arange(batch) + number) % len(night)]
                started = clock()
                assert step(samples) > 0.9 * batch
                seconds.append(clock() - started)
            costs.append(1e3 * np.median(seconds[1:]) / batch)
        yield f"{batch} streams", "portable {:.2f} ms an epoch, live engine {:.2f} ms".format(*costs)


def _portable_step(scorer: PortableScorer, batch: int) -> Callable[[np.ndarray], int]:
    state = np.zeros((batch, scorer.state_size), np.float32)

    size = _MOST_IN_A_CPU_CALL if scorer.graph.accelerator == "cpu" else batch

    def step(samples: np.ndarray) -> int:
        good = 0
        for part in (slice(start, start + size) for start in range(0, batch, size)):
            _, quality, state[part] = scorer.graph.run_all(samples=samples[part], state=state[part])
            good += int((quality == 0).sum())
        return good

    return step


def _live_step(model: Model, batch: int) -> Callable[[np.ndarray], int]:
    streams = [(StreamState(model), model.epocher(rig.RATE_HZ)) for _ in range(batch)]

    def step(samples: np.ndarray) -> int:
        work = [
            (state, epocher.push(Chunk(epoch[None], rig.RATE_HZ, epocher.position)))
            for (state, epocher), epoch in zip(streams, samples, strict=True)
        ]
        return sum(labels[0].quality == "ok" for labels in score_epochs(model, work))

    return step


def browser(arguments: argparse.Namespace) -> Figures:
    """The processor time of the page's thread, on which the graph runs. Loading it is included."""
    from tests import browser_example

    with tempfile.TemporaryDirectory() as name:
        browser_example.install(folder := Path(name))
        for rate_hz in (256, 500):
            size = (folder / "scorer.onnx").write_bytes(portable_graph(load_bundle(), rate_hz).SerializeToString())
            [night] = _signals(arguments.data / "ucddb/nights/ucddb022.edf", rate_hz)
            with browser_example.opened(folder) as page:
                tools = page.context.new_cdp_session(page)
                tools.send("Performance.enable")
                browser_example.push(page, folder, night)
                metrics = {each["name"]: each["value"] for each in tools.send("Performance.getMetrics")["metrics"]}
            yield f"{rate_hz} Hz", f"{size / 1e6:.2f} MB, {1e3 * metrics['ThreadTime'] / len(night):.1f} ms an epoch"


PARTS = {part.__name__: part for part in (stages, noise, batches, browser)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; default: all")
    usual = Path(os.environ.get("STREAMSLEEP_TEST_DATA", "."))
    parser.add_argument("--data", type=Path, default=usual, help="real EEG; default: $STREAMSLEEP_TEST_DATA")
    parser.add_argument("--accelerator", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 10, 100, 1000, 10_000])
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"there is no part {', '.join(unknown)}")
    if arguments.parts != ["batches"] and not (arguments.data / "ucddb").is_dir():
        parser.error("name the folder of real EEG with --data, or set STREAMSLEEP_TEST_DATA")
    try:
        _scorer(rig.SECOND, arguments.accelerator)
    except StreamsleepError as error:
        parser.error(str(error))
    for name in arguments.parts or PARTS:
        for what, figure in PARTS[name](arguments):
            print(f"{name:8} {what:46} {figure}", flush=True)


if __name__ == "__main__":
    main()
