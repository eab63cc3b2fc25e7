"""`streamsleep export`: a checkpoint to a model bundle."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options.output import OverwriteOption
from streamsleep.cli.options.training import BundleOption, ScoresOption, require_train_extra

app = typer.Typer()
logger = logging.getLogger(__name__)


@app.command(epilog="Example: streamsleep export mine.ckpt --out mine.ssm")
def export(
    checkpoint: Annotated[Path, typer.Argument(metavar="CHECKPOINT", help="A .ckpt file that train or cv wrote.")],
    out: BundleOption,
    scores: ScoresOption = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Write a checkpoint's best weights as a bundle, checked against torch."""
    require_train_extra()
    from streamsleep.formats.output import Output
    from streamsleep.formats.own_files import BUNDLE
    from streamsleep.scoring.bundle import save_bundle
    from streamsleep.train.evaluation.comparison import read_results
    from streamsleep.train.export import export_checkpoint
    from streamsleep.train.fitting.checkpoint import load_checkpoint
    from streamsleep.train.provenance import with_scores

    output = Output(out, BUNDLE, overwrite=overwrite, inputs=[checkpoint, scores], make_folder=True)
    stored = load_checkpoint(checkpoint)
    bundle, difference = export_checkpoint(stored, out.stem)
    if not stored.finished:
        logger.warning("%s is of an unfinished run; this is its best pass so far", checkpoint)
    with output.open() as file:
        save_bundle(with_scores(bundle, read_results(scores), "cross-validation") if scores else bundle, file)
    print(f"Wrote {out}; ONNX Runtime and torch differ by {difference:.1e} at most")
