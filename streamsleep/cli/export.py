"""`streamsleep export`: a checkpoint to a model bundle, or a model to a portable file."""

import importlib.util
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamsleep.cli.options.output import OUTPUT_PANEL, OverwriteOption
from streamsleep.cli.options.training import ScoresOption, require_train_extra
from streamsleep.errors import StreamsleepError, install_advice

if TYPE_CHECKING:
    from streamsleep.scoring.bundle import Bundle

app = typer.Typer()
logger = logging.getLogger(__name__)


def _portable(flag: str, metavar: str | None, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="For apps")


@app.command(
    epilog="Examples: streamsleep export mine.ckpt --out mine.ssm\n\n"
    "streamsleep export default --portable --rate 256 --out scorer.onnx"
)
def export(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="MODEL", help="A .ckpt file that train or cv wrote. With --portable, also a bundle or 'default'."
        ),
    ],
    out: Annotated[
        Path,
        typer.Option(
            "--out", metavar="FILE", help="The bundle (.ssm) or portable file (.onnx).", rich_help_panel=OUTPUT_PANEL
        ),
    ],
    scores: ScoresOption = None,
    overwrite: OverwriteOption = False,
    portable: Annotated[
        bool, _portable("--portable", None, "Write one ONNX graph from raw samples to stages, and test vectors.")
    ] = False,
    rate_hz: Annotated[float | None, _portable("--rate", "HZ", "The rate of the samples that it will take.")] = None,
    recording: Annotated[
        Path | None, _portable("--verify-on", "RECORDING", "Also compare it with score on this, at the same rate.")
    ] = None,
    channel: Annotated[str | None, _portable("--channel", "NAME", "The channel of that recording.")] = None,
) -> None:
    """Write a checkpoint as a bundle, or a model as one portable file for apps. Either is verified first."""
    if channel is not None and recording is None:
        raise typer.BadParameter("it names a channel of --verify-on, so give that too.", param_hint="--channel")
    if not portable:
        if rate_hz is not None or recording is not None or (str(source) == "default" and not source.exists()):
            raise typer.BadParameter("--rate, --verify-on and the model 'default' need --portable.")
        _export_bundle(source, out, scores, overwrite)
    elif rate_hz is None:
        raise typer.BadParameter("give the headband's sampling rate too, such as --rate 256.", param_hint="--portable")
    elif scores is not None:
        raise typer.BadParameter("a portable file records no scores. Leave it out.", param_hint="--scores")
    else:
        _export_portable(source, out, rate_hz, recording, channel, overwrite)


def _export_bundle(checkpoint: Path, out: Path, scores: Path | None, overwrite: bool) -> None:
    require_train_extra()
    from streamsleep.formats.output import Output
    from streamsleep.formats.own_files import BUNDLE
    from streamsleep.scoring.bundle import save_bundle
    from streamsleep.train.evaluation.comparison import read_results
    from streamsleep.train.provenance import with_scores

    output = Output(out, BUNDLE, overwrite=overwrite, inputs=[checkpoint, scores], make_folder=True)
    bundle, difference = _bundle_of(checkpoint, out.stem)
    with output.open() as file:
        save_bundle(with_scores(bundle, read_results(scores), "cross-validation") if scores else bundle, file)
    print(f"Wrote {out}; ONNX Runtime and torch differ by {difference:.1e} at most")


def _bundle_of(checkpoint: Path, name: str) -> "tuple[Bundle, float]":
    require_train_extra()
    from streamsleep.train.export import export_checkpoint
    from streamsleep.train.fitting.checkpoint import load_checkpoint

    stored = load_checkpoint(checkpoint)
    exported = export_checkpoint(stored, name)
    if not stored.finished:
        logger.warning("%s is of an unfinished run; this is its best pass so far", checkpoint)
    return exported


def _export_portable(
    source: Path, out: Path, rate_hz: float, recording: Path | None, channel: str | None, overwrite: bool
) -> None:
    if importlib.util.find_spec("onnx") is None:
        raise StreamsleepError(f"--portable needs onnx. {install_advice('portable')}")
    from streamsleep.formats.output import Output
    from streamsleep.formats.own_files import CHECKPOINT
    from streamsleep.scoring.bundle import bundle_path, load_bundle
    from streamsleep.scoring.model import Model
    from streamsleep.train.portable.files import PORTABLE, read_recording
    from streamsleep.train.portable.graph import portable_graph
    from streamsleep.train.portable.vectors import VECTORS, vectors_json
    from streamsleep.train.portable.verification import verify

    inputs = [bundle_path(source), recording]
    output = Output(out, PORTABLE, overwrite=overwrite, inputs=inputs, make_folder=True)
    beside = Output(out.with_suffix(".vectors.json"), VECTORS, overwrite=overwrite, inputs=inputs, make_folder=True)
    bundle = _bundle_of(source, source.stem)[0] if CHECKPOINT.matches(source) else load_bundle(source)
    graph = portable_graph(bundle, rate_hz)
    recordings = {str(recording): read_recording(recording, [channel] if channel else [], rate_hz)} if recording else {}
    agreements = verify(graph, Model(bundle, "cpu"), recordings)
    vectors = vectors_json(graph)
    output.write(graph.SerializeToString())
    beside.write(vectors)
    print(f"Wrote {out} ({graph.ByteSize() / 1e6:.1f} MB) and its test vectors, {beside.path}")
    for name, agreement in agreements.items():
        print(f"On {name}, {agreement}")
