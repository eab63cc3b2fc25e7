"""Trains the papers' systems on one subject split and prints the figures of docs/training/papers.md.

python benchmarks/papers.py DATA OUT [RUN ...]

DATA holds thinned, bands/cassette and ucddb. A finished run is skipped and an interrupted one resumed. All of them take
about two and a half hours on one core.
"""

import json
import subprocess
import sys
from pathlib import Path

EEG, EOG, EMG = "Fpz-Cz", "EOG horizontal", "EMG submental"
# Name: the corpus, the front end and the channels.
INPUTS = {
    "one": ("thinned", "thinned", [EEG]),
    "four": ("thinned", "thinned", [EEG, "Pz-Oz", EOG, EMG]),
    "features": ("thinned", "handcrafted-thinned", [EEG, EOG, EMG]),
    "raw": ("ucddb", "raw", ["0"]),
    "raw-features": ("ucddb", "handcrafted", ["0"] * 3),  # The one EEG channel also stands in for EOG and EMG.
}
SAM = "--arch sam --passes 24"
ABLATION = "--arch attnsleep --passes 5"
TINY = "--arch tinysleepnet --passes 6 --learning-rate 1e-3"
AUTO_ENCODER = "--arch selective-ae --passes 4"
# Name: the input, and the options of `streamsleep cv`.
RUNS = {
    "sam": ("one", SAM),
    "attnsleep-3": ("one", "--arch attnsleep --input-epochs 3 --passes 16"),
    "sam-lstm": ("one", f"{SAM} --encoder lstm"),
    "sam-bidirectional": ("one", f"{SAM} --bidirectional"),
    "tiny": ("four", TINY),
    "tiny-hass": ("four", f"{TINY} --hass"),
    "attnsleep": ("one", ABLATION),
    "mrcnn": ("one", f"{ABLATION} --loss cross-entropy --without afr --without tce"),
    "mrcnn-afr": ("one", f"{ABLATION} --loss cross-entropy --without tce"),
    "mrcnn-tce": ("one", f"{ABLATION} --loss cross-entropy --without afr"),
    "mrcnn-afr-tce": ("one", f"{ABLATION} --loss cross-entropy"),
    "bands-sam": ("cassette", "--arch sam --passes 6 --only-fold 1"),
    "bands-sam-lstm": ("cassette", "--arch sam --passes 6 --only-fold 1 --encoder lstm"),
    "bands-sam-bidirectional": ("cassette", "--arch sam --passes 6 --only-fold 1 --bidirectional"),
    "ae-standard": ("features", f"{AUTO_ENCODER} --attention standard"),
    "ae-fixed": ("features", f"{AUTO_ENCODER} --attention fixed"),
    "ae-adaptive": ("features", f"{AUTO_ENCODER} --attention adaptive"),
    "raw-sam": ("raw", "--arch sam --passes 3 --only-fold 1"),
    "raw-attnsleep": ("raw", "--arch attnsleep --passes 3 --only-fold 1"),
    "raw-tiny": ("raw", "--arch tinysleepnet --passes 3 --learning-rate 1e-3 --only-fold 1"),
    "raw-tiny-hass": ("raw", "--arch tinysleepnet --passes 3 --learning-rate 1e-3 --only-fold 1 --hass"),
    "raw-ae": ("raw-features", "--arch selective-ae --passes 3 --only-fold 1"),
}
SAM_VARIANTS = {"sam-lstm": {"encoder": "lstm"}, "sam-bidirectional": {"bidirectional": True}}
PAIRS = [
    ("sam-lstm", "sam"),
    ("sam", "sam-bidirectional"),
    ("bands-sam-lstm", "bands-sam"),
    ("bands-sam", "bands-sam-bidirectional"),
    ("mrcnn", "mrcnn-afr"),
    ("mrcnn", "mrcnn-tce"),
    ("mrcnn", "mrcnn-afr-tce"),
    ("mrcnn-afr-tce", "attnsleep"),
    ("attnsleep", "attnsleep-3"),
    ("tiny", "tiny-hass"),
    ("ae-standard", "ae-fixed"),
    ("ae-standard", "ae-adaptive"),
]


def streamsleep(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "streamsleep", *map(str, arguments)], check=True)


def prepared(name: str, data: Path, out: Path) -> Path:
    if name == "cassette":
        return data / "bands" / "cassette"
    folder, (corpus, front_end, channels) = out / "nights" / name, INPUTS[name]
    recordings = [path for path in (data / corpus).rglob("*.edf") if "Hypnogram" not in path.name]
    if len(list(folder.glob("*.npz"))) < len(recordings):
        options = [f"--channel={channel}" for channel in channels]
        options.append("--thinned" if corpus == "thinned" else "--wake-minutes=inf")
        streamsleep("dataset", "prepare", data / corpus, "--front-end", front_end, *options, "--out", folder)
    return folder


def borrow_embedders(source: Path, target: Path, design: dict[str, object]) -> None:
    """On few nights SAM's embedder learns alone, to the same weights whichever encoder follows."""
    from streamsleep.train.fitting.checkpoint import Checkpoint, load_checkpoint, save_checkpoint

    for path in source.glob("fold-*.ckpt"):
        if not (target / path.name).exists():
            done = load_checkpoint(path)
            run = done.run | {"design": done.run["design"] | design}
            phases = {"embedder": done.phases["embedder"]}
            save_checkpoint(Checkpoint(run, phases, examples=done.examples), target / path.name)


def print_figures(out: Path) -> None:
    finished = {name: json.loads(path.read_text()) for name in RUNS if (path := out / name / "results.json").exists()}
    for name, results in finished.items():
        passes = [entry for fold in results["folds"] for phase in fold["history"].values() for entry in phase]
        print(
            f"{name}: {results['parameters']:,} parameters, {results['epochs']:,} test epochs, "
            f"{len(passes)} passes in {sum(entry['cpu_s'] for entry in passes) / 60:.1f} CPU minutes"
        )
        lags = {f"lag {lag}": scores for lag, scores in enumerate(results["lags"]) if lag in (0, 1, 2, 5, 10, 15)}
        for row, scores in (lags | results["others"]).items():
            figures = " ".join(f"{key} {scores[key]:.3f}" for key in ("kappa", "accuracy", "macro_f1", "macro_g_mean"))
            print(f"  {row:<17}{figures} F1 N1 {scores['f1']['N1']:.3f} F1 REM {scores['f1']['REM']:.3f}", flush=True)
    for first, second in PAIRS:
        if first in finished and second in finished:
            streamsleep("cv", "--compare", out / first, out / second)


def main(data: Path, out: Path, names: list[str]) -> None:
    for name in names or RUNS:
        if not (out / name / "results.json").exists():
            nights, options = RUNS[name]
            print(f"== {name}", flush=True)
            if name in SAM_VARIANTS:
                borrow_embedders(out / "sam", out / name, SAM_VARIANTS[name])
            streamsleep(
                "cv", prepared(nights, data, out), *options.split(), "--folds", 3, "--resume", "--out", out / name
            )
    if not names:
        print_figures(out)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
