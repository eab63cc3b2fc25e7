"""`streamsleep export`: a checkpoint to a model bundle."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options.training import ScoresOption, require_train_extra
from streamsleep.errors import StreamsleepError

app = typer.Typer()
logger = logging.getLogger(__name__)


@app.command()
def export(
    checkpoint: Annotated[Path, typer.Argument(help="A .ckpt file that train or cv wrote.")],
    out: Annotated[Path, typer.Option("--out", help="The bundle to write, M.ssm.")],
    scores: ScoresOption = None,
) -> None:
    """Write a checkpoint's best weights as a bundle, checked against torch."""
    require_train_extra()
    from streamsleep.scoring.bundle import save_bundle
    from streamsleep.train.atomic import require_writable
    from streamsleep.train.evaluation.comparison import read_results
    from streamsleep.train.export import export_checkpoint
    from streamsleep.train.fitting.checkpoint import load_checkpoint
    from streamsleep.train.provenance import with_scores

    require_writable(out)
    if out.resolve() == checkpoint.resolve():
        raise StreamsleepError(f"--out would overwrite the checkpoint. Use --out {out.with_suffix('.ssm')}.")
    stored = load_checkpoint(checkpoint)
    bundle, difference = export_checkpoint(stored, out.stem)
    if not stored.finished:
        logger.warning("%s is of an unfinished run; this is its best pass so far", checkpoint)
    out.parent.mkdir(parents=True, exist_ok=True)
    save_bundle(with_scores(bundle, read_results(scores), "cross-validation") if scores else bundle, out)
    print(f"Wrote {out}; ONNX Runtime and torch differ by {difference:.1e} at most")
