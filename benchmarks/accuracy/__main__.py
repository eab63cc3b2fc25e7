"""The accuracy of the shipped recipe: `python -m benchmarks.accuracy DATA OUT`.

DATA holds bands/cassette, bands/telemetry, ucddb/wake_and_deep and ucddb/nights. Eight models are trained. They
and YASA's stages are kept in OUT and used again, so give a changed recipe an empty folder.
"""

import argparse
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from benchmarks.accuracy import hardware
from benchmarks.accuracy.figures import EXCERPT_EPOCHS, Outcome, excerpts
from streamsleep.dsp.epocher import Epocher
from streamsleep.dsp.quality import OK
from streamsleep.features.front_ends import FRONT_ENDS
from streamsleep.scoring.bundle import save_bundle
from streamsleep.scoring.model import Model
from streamsleep.sleep.agreement import agreement, confusion_matrix, kappa
from streamsleep.sources.recording import RecordingSource
from streamsleep.stages import EPOCH_S, SCORED_STAGES
from streamsleep.stream.chunk import Chunk
from streamsleep.train.data.pairing import find_nights
from streamsleep.train.data.prepare import Preparation, read_nights
from streamsleep.train.data.prepared import PreparedNight
from streamsleep.train.data.splits import Split, k_fold
from streamsleep.train.design import Design, Settings
from streamsleep.train.evaluation.comparison import RESULTS_NAME, RESULTS_VERSION
from streamsleep.train.evaluation.scores import evaluate_night, summarise
from streamsleep.train.export import export_checkpoint
from streamsleep.train.run import fit

_FOLDERS = ("bands/cassette", "bands/telemetry", "ucddb/wake_and_deep", "ucddb/nights")
_FOLDS = 5
_ONE_NIGHT_EXCERPTS_EVERY = 20  # A single night gives few half hours, so they overlap.

Pairs = list[tuple[Model, PreparedNight]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--encoder", choices=("attention", "convolution"))
    parser.add_argument("--teachers", type=int, default=0, help="as for `streamsleep train`")
    parser.add_argument("--only", nargs="+", metavar="MODEL", help="train these (fold-1, without-ucddb, …) and stop")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    out = arguments.out
    out.mkdir(parents=True, exist_ok=True)
    cassette, telemetry, wake_and_deep, (ucddb,) = (
        list(read_nights(find_nights([arguments.data / folder]), Preparation("bands", wake_minutes=None)))
        for folder in _FOLDERS
    )
    folds = k_fold((night.subject for night in cassette), _FOLDS, share=0, seed=0)
    unseen = {
        **{f"fold-{n}": [night for night in cassette if night.subject in fold.test] for n, fold in enumerate(folds, 1)},
        "without-cassette": cassette,
        "without-telemetry": telemetry,
        "without-ucddb": wake_and_deep,
    }
    if unknown := set(arguments.only or ()) - set(unseen):
        parser.error(f"no model is named {unknown.pop()}; choose from {', '.join(unseen)}")
    models, design = {}, Design(encoder=arguments.encoder, teachers=arguments.teachers)
    for name in arguments.only or unseen:
        training = [night for night in cassette + telemetry + wake_and_deep if night not in unseen[name]]
        models[name] = _trained(out / f"{name}.ssm", design, training)
    if arguments.only:
        return
    pairs = {name: [(models[name], night) for night in nights] for name, nights in unseen.items()}
    crossed = [pair for name in pairs if name.startswith("fold") for pair in pairs[name]]
    summary = summarise(evaluate_night(model, night) for model, night in crossed)
    (out / RESULTS_NAME).write_text(json.dumps({"version": RESULTS_VERSION, **summary}))
    _table(("lag, epochs", *range(len(summary["lags"]))), [("kappa", *(lag["kappa"] for lag in summary["lags"]))])
    on_ucddb = {"UCDDB left out": models["without-ucddb"], "shipped": Model()}
    _print_corpora(
        {
            "cassette, five folds": crossed,
            "cassette left out": pairs["without-cassette"],
            "telemetry left out": pairs["without-telemetry"],
            **{f"ucddb022, {name}": [(model, ucddb)] for name, model in on_ucddb.items()},
        }
    )
    found = Outcome.of(pairs["without-ucddb"]).confusion(-1)
    print(f"wake_and_deep, UCDDB left out: finds {found[0, 0] / found[0].sum():.0%} of W", end=", ")
    print(f"{found[3, 3] / found[3].sum():.0%} of N3\n")
    _print_beside_yasa(on_ucddb, ucddb, out)


def _trained(path: Path, design: Design, nights: Sequence[PreparedNight]) -> Model:
    if not path.exists():
        split = Split(tuple(sorted({night.subject for night in nights})), validation=())
        checkpoint = fit(design, Settings(validation_share=0, accelerator="cpu"), nights, split)
        save_bundle(export_checkpoint(checkpoint, path.stem)[0], path)
    return Model(path, "cpu")


def _print_corpora(tests: dict[str, Pairs]) -> None:
    kappas, stages, confidence = [], [], []
    for name, pairs in tests.items():
        whole = Outcome.of(pairs)
        every = EXCERPT_EPOCHS if len(pairs) > 1 else _ONE_NIGHT_EXCERPTS_EVERY
        cold = Outcome.of((model, night[excerpt]) for model, night in pairs for excerpt in excerpts(night, every))
        kappas.append((name, f"{len(whole.stages):,}", _both(whole.kappa), _both(cold.kappa)))
        final = agreement(whole.confusion(-1))
        stages.append((name, final["accuracy"], *final["f1"].values()))
        confidence.append((name, _both(whole.calibration_error), *(f"{share:.0%}" for share in whole.revisions())))
    _table(("test", "epochs", "whole nights", "cold starts"), kappas)
    _table(("test", "accuracy", *(f"F1 {stage}" for stage in SCORED_STAGES)), stages)
    _table(("test", "calibration error", "revised", "of those, mended", "spoilt"), confidence)


def _print_beside_yasa(models: dict[str, Model], night: PreparedNight, out: Path) -> None:
    from benchmarks.accuracy import yasa_stages

    source = RecordingSource(night.path)
    samples_uv, rate_hz = np.concatenate([chunk.samples[0] for chunk in source.chunks()]), source.rate_hz

    def yasa_kappa(name: str, expert: np.ndarray, score: Callable[[], np.ndarray]) -> float:
        if not (path := out / f"yasa {name}.npy").exists():
            np.save(path, score())
        return kappa(confusion_matrix(expert, np.load(path)))

    rows = []
    for name, samples in hardware.variants(samples_uv, rate_hz, night.stages):
        changed = replace(night, features=_features(samples, rate_hz))
        ours = (_both(Outcome.of([(model, changed)]).kappa) for model in models.values())
        theirs = yasa_kappa(name, changed.targets, lambda samples=samples: yasa_stages.offline(samples, rate_hz))
        rows.append((name, int((changed.targets >= 0).sum()), *ours, theirs))
    _table(("signal", "epochs", *models, "YASA offline"), rows)

    half_hours = list(excerpts(night, _ONE_NIGHT_EXCERPTS_EVERY))
    by_epoch = samples_uv[: len(night.stages) * round(EPOCH_S * rate_hz)].reshape(len(night.stages), -1)
    cold = yasa_kappa(
        "half hours",
        np.concatenate([night.targets[excerpt] for excerpt in half_hours]),
        lambda: np.concatenate([yasa_stages.offline(by_epoch[excerpt].ravel(), rate_hz) for excerpt in half_hours]),
    )
    print(f"YASA offline on the same half hours: {cold:.3f}", flush=True)
    live = yasa_kappa("live", night.targets, lambda: yasa_stages.rerun_on_last_hour(samples_uv, rate_hz, night.valid))
    print(f"YASA rerun on the last hour at each epoch: {live:.3f}")


def _features(samples_uv: np.ndarray, rate_hz: float) -> np.ndarray:
    epocher = Epocher(rate_hz)
    epochs = epocher.push(Chunk(samples_uv[None], rate_hz, 0)) + epocher.finish()
    return np.array([FRONT_ENDS["bands"](epoch.samples) if epoch.quality == OK else np.zeros(20) for epoch in epochs])


def _both(figure: Callable[[int], float]) -> str:
    """Provisional, then final."""
    return f"{figure(0):.3f} / {figure(-1):.3f}"


def _table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    print(flush=True)


if __name__ == "__main__":
    main()
