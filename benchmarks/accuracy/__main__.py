"""The accuracy of the shipped recipe: `python -m benchmarks.accuracy DATA OUT`.

DATA holds bands/cassette, bands/telemetry, ucddb/wake_and_deep, ucddb/nights and awake_muse. Each fold trains a model.
They and YASA's stages are kept in OUT and used again, so give a changed recipe an empty folder.
"""

import argparse
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from benchmarks.accuracy import hardware, naps, robustness, tuning
from benchmarks.accuracy.figures import EXCERPT_EPOCHS, Outcome, Pairs, both, excerpts, print_table
from streamsleep.errors import StreamsleepError
from streamsleep.scoring.bundle import load_bundle, save_bundle
from streamsleep.scoring.model import Model
from streamsleep.sleep.agreement import agreement, confusion_matrix, kappa
from streamsleep.sources.recording import RecordingSource
from streamsleep.stages import EPOCH_S, SCORED_STAGES
from streamsleep.train.data.pairing import find_nights
from streamsleep.train.data.prepare import Preparation, prepare_files, read_nights
from streamsleep.train.data.prepared import PreparedNight, save_night
from streamsleep.train.data.splits import Split, k_fold
from streamsleep.train.design import Design, Settings
from streamsleep.train.evaluation.comparison import RESULTS_NAME, RESULTS_VERSION
from streamsleep.train.evaluation.scores import evaluate_night, summarise
from streamsleep.train.export import export_checkpoint
from streamsleep.train.run import fit

_FOLDERS = ("bands/cassette", "bands/telemetry", "ucddb/wake_and_deep", "ucddb/nights")
_FOLDS = 5
_WITHOUT_UCDDB, _WITHOUT_TELEMETRY = "fold-1", "fold-2"  # Each also leaves out a whole corpus.
_ONE_NIGHT_EXCERPTS_EVERY = 20  # A single night gives few half hours, so they overlap.

_MUSE_DERIVATIONS = ("AF7-TP9", "AF8-TP10", "AF7-TP10", "AF8-TP9", "AF7", "AF8", "TP9", "TP10")
_MUSE_SUBJECT = r"muse\d+"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--encoder", choices=("attention", "convolution"))
    parser.add_argument("--teachers", type=int, default=0, help="as for `streamsleep train`")
    parser.add_argument(
        "--folds", type=int, choices=range(2, _FOLDS + 1), default=_FOLDS, help="run only the first ones"
    )
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    out = arguments.out
    cassette, telemetry, wake_and_deep, (ucddb,) = (_read(arguments.data / folder) for folder in _FOLDERS)
    muse = _muse_derivations(arguments.data / "awake_muse", out / "muse")
    folds = zip(
        *(k_fold((night.subject for night in nights), _FOLDS, 0, 0) for nights in (cassette, muse)), strict=True
    )
    unseen = {f"fold-{number}": {*sleepers.test, *awake.test} for number, (sleepers, awake) in enumerate(folds, 1)}
    unseen[_WITHOUT_UCDDB] |= {night.subject for night in (*wake_and_deep, ucddb)}
    unseen[_WITHOUT_TELEMETRY] |= {night.subject for night in telemetry}
    models, design = {}, Design(encoder=arguments.encoder, teachers=arguments.teachers)
    everything = [*cassette, *telemetry, *wake_and_deep, ucddb, *muse]
    for name in list(unseen)[: arguments.folds]:
        training = [night for night in everything if night.subject not in unseen[name]]
        models[name] = _trained(out / f"{name}.ssm", design, training)

    def by_folds(nights: Sequence[PreparedNight]) -> Pairs:
        return [(models[name], night) for name in models for night in nights if night.subject in unseen[name]]

    summary = summarise(evaluate_night(model, night) for model, night in by_folds(cassette))
    (out / RESULTS_NAME).write_text(json.dumps({"version": RESULTS_VERSION, **summary}))
    lags = [lag["kappa"] for lag in summary["lags"]]
    print_table(("lag, epochs", *range(len(lags))), [("kappa", *lags)])
    tests = {"cassette": by_folds(cassette), "telemetry": by_folds(telemetry), "ucddb022": by_folds([ucddb])}
    _print_corpora(tests)
    naps.print_naps(tests)
    found = Outcome.of(by_folds(wake_and_deep)).confusion(-1)
    print(f"wake_and_deep, UCDDB left out: finds {found[0, 0] / found[0].sum():.0%} of W", end=", ")
    print(f"{found[3, 3] / found[3].sum():.0%} of N3\n")
    _print_awake(by_folds([*_muse(arguments.data / "awake_muse", ())]), by_folds(muse))
    robustness.print_changes(tests)
    for name in list(models)[1:]:  # The first fold chose how to tune.
        sleepers = [night for night in (*cassette, *telemetry) if night.subject in unseen[name]]
        tuning.print_gains(load_bundle(out / f"{name}.ssm"), sleepers)
    _print_beside_yasa(models[_WITHOUT_UCDDB], ucddb, out)


def _read(folder: Path) -> list[PreparedNight]:
    return list(read_nights(find_nights([folder]), Preparation("bands", wake_minutes=None)))


def _muse(folder: Path, channels: tuple[str, ...]) -> Iterator[PreparedNight]:
    for files in find_nights([folder]):
        with suppress(StreamsleepError):  # No epoch had good contact.
            yield prepare_files(files, Preparation("bands", channels, subject_pattern=_MUSE_SUBJECT))


def _muse_derivations(recordings: Path, prepared: Path) -> list[PreparedNight]:
    """Kept as files, since the shipped model is trained on them too."""
    for derivation in _MUSE_DERIVATIONS:
        if not (folder := prepared / derivation).exists():
            nights = list(_muse(recordings, (derivation,)))
            folder.mkdir(parents=True)
            for night in nights:
                save_night(night, folder / f"{night.path.stem}.npz")
    return _read(prepared)


def _trained(path: Path, design: Design, nights: Sequence[PreparedNight]) -> Model:
    if not path.exists():
        split = Split(tuple(sorted({night.subject for night in nights})), validation=())
        settings = Settings(validation_share=0, accelerator="cpu")
        checkpoint = fit(design, settings, nights, split, checkpoint_path=path.with_suffix(".ckpt"), resume=True)
        save_bundle(export_checkpoint(checkpoint, path.stem)[0], path)
    return Model(path, "cpu")


def _print_corpora(tests: dict[str, Pairs]) -> None:
    kappas, stages, confidence = [], [], []
    for name, pairs in tests.items():
        whole = Outcome.of(pairs)
        every = EXCERPT_EPOCHS if len(pairs) > 1 else _ONE_NIGHT_EXCERPTS_EVERY
        cold = Outcome.of((model, night[excerpt]) for model, night in pairs for excerpt in excerpts(night, every))
        guessed = Outcome.of((model, replace(night, unit_known=False)) for model, night in pairs)
        kappas.append((name, f"{len(whole.stages):,}", both(whole.kappa), both(cold.kappa), both(guessed.kappa)))
        final = agreement(whole.confusion(-1))
        stages.append((name, final["accuracy"], *final["f1"].values()))
        revisions = (f"{share:.0%}" for share in whole.revisions())
        confidence.append((name, both(whole.calibration_error), *revisions))
    print_table(("test", "epochs", "whole nights", "cold starts", "whole nights, unit unknown"), kappas)
    print_table(("test", "accuracy", *(f"F1 {stage}" for stage in SCORED_STAGES)), stages)
    print_table(("test", "calibration error", "revised", "of those, mended", "spoilt"), confidence)


def _print_awake(chosen: Pairs, pinned: Pairs) -> None:
    groups = {"chosen automatically": chosen}
    groups |= {name: [pair for pair in pinned if pair[1].channels == (name,)] for name in _MUSE_DERIVATIONS}
    outcomes = {name: Outcome.of(pairs) for name, pairs in groups.items()}
    rows = [(name, len(outcome.stages), both(outcome.share_called_wake, ".1%")) for name, outcome in outcomes.items()]
    print_table(("Muse derivation", "epochs scored", "called W"), rows)


def _print_beside_yasa(model: Model, night: PreparedNight, out: Path) -> None:
    from benchmarks.accuracy import yasa_stages

    source = RecordingSource(night.path)
    samples_uv, rate_hz = np.concatenate([chunk.samples[0] for chunk in source.chunks()]), source.rate_hz

    def yasa_kappa(name: str, expert: np.ndarray, score: Callable[[], np.ndarray]) -> float:
        if not (path := out / f"yasa {name}.npy").exists():
            np.save(path, score())
        return kappa(confusion_matrix(expert, np.load(path)))

    rows = []
    for name, samples in hardware.variants(samples_uv, rate_hz, night.stages):
        changed = replace(night, features=hardware.descriptors(samples, rate_hz))
        ours = both(Outcome.of([(model, changed)]).kappa)
        theirs = yasa_kappa(name, changed.targets, lambda samples=samples: yasa_stages.offline(samples, rate_hz))
        rows.append((name, int((changed.targets >= 0).sum()), ours, theirs))
    print_table(("signal", "epochs", "UCDDB left out", "YASA offline"), rows)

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


if __name__ == "__main__":
    main()
