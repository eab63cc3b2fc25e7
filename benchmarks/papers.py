"""Trains the papers' systems on one subject split and prints the table of docs/training/papers.md.

python benchmarks/papers.py DATA OUT [RUN ...]

DATA holds the folder thinned. A finished run is skipped and an interrupted one resumed.
"""

import json
import subprocess
import sys
from pathlib import Path

EEG, EOG, EMG = "Fpz-Cz", "EOG horizontal", "EMG submental"
# Name: the front end and the channels.
INPUTS = {
    "one": ("thinned", [EEG]),
    "four": ("thinned", [EEG, "Pz-Oz", EOG, EMG]),
    "features": ("handcrafted-thinned", [EEG, EOG, EMG]),
}
SAM = "--arch sam --passes 24"
ATTNSLEEP = "--arch attnsleep --passes 5"
TINY = "--arch tinysleepnet --passes 6 --learning-rate 1e-3"
# Name: the input, and the options of `streamsleep cv`.
RUNS = {
    "sam": ("one", SAM),
    "sam-bidirectional": ("one", f"{SAM} --bidirectional"),
    "sam-lstm": ("one", f"{SAM} --encoder lstm"),
    "attnsleep": ("one", ATTNSLEEP),
    "attnsleep-context": ("one", f"{ATTNSLEEP} --encoder attention --loss cross-entropy"),
    "tiny": ("four", TINY),
    "tiny-hass": ("four", f"{TINY} --hass"),
    "auto-encoder": ("features", "--arch selective-ae --passes 4"),
}
SAM_VARIANTS = {"sam-lstm": {"encoder": "lstm"}, "sam-bidirectional": {"bidirectional": True}}


def streamsleep(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "streamsleep", *map(str, arguments)], check=True)


def prepared(name: str, data: Path, out: Path) -> Path:
    folder, (front_end, channels) = out / "nights" / name, INPUTS[name]
    if len(list(folder.glob("*.npz"))) < len(list(data.glob("thinned/*-PSG.edf"))):
        options = ["--thinned", "--front-end", front_end, *(f"--channel={channel}" for channel in channels)]
        streamsleep("dataset", "prepare", data / "thinned", *options, "--out", folder)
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
    for name in RUNS:
        if (path := out / name / "results.json").exists():
            results = json.loads(path.read_text())
            first, final = results["provisional"], results["final"]
            print(
                f"{name}: kappa {first['kappa']:.3f} / {final['kappa']:.3f}, accuracy {final['accuracy']:.3f}, "
                f"macro-F1 {final['macro_f1']:.3f}, on {results['epochs']:,} epochs"
            )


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
    print_figures(out)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
