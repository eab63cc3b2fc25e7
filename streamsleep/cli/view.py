"""`streamsleep view`"""

import logging
from pathlib import Path
from typing import Annotated

import typer

from streamsleep.cli.options import live, page
from streamsleep.cli.options import scoring as options
from streamsleep.cli.options.store import StoreOption

app = typer.Typer()
log = logging.getLogger(__name__)


@app.command(epilog="Examples: streamsleep view, streamsleep view last, streamsleep view night.edf")
def view(
    nights: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NIGHT | FILE]...",
            help="Recordings to score and review, or one stored night's number, or last. Default: all stored nights.",
        ),
    ] = None,
    store: StoreOption = None,
    web_port: live.WebPortOption = None,
    lan: page.LanOption = False,
    https: page.HttpsOption = False,
    https_cert: page.HttpsCertOption = None,
    https_key: page.HttpsKeyOption = None,
    channel: options.ChannelOption = None,
    fallback: options.FallbackOption = None,
    unit: options.UnitOption = None,
    rate: options.RateOption = None,
    model: options.ModelOption = None,
    accelerator: options.AcceleratorOption = options.Accelerator.auto,
) -> None:
    """Browse past nights, their reports and trends, and review and correct their stages. Needs no scorer."""
    from streamsleep.offline.stored import load_night
    from streamsleep.phone.https import load_certificate
    from streamsleep.phone.library import Library
    from streamsleep.phone.offer import Offer
    from streamsleep.phone.viewer import serve_until_interrupted
    from streamsleep.transport.tokens import tokens_for_tonight

    wanted = page.https_from(https, https_cert, https_key)
    certificate = None if wanted is None else load_certificate(wanted, lan=lan)
    paths, first = [Path(name) for name in nights or []], None
    if not paths or (len(paths) == 1 and not _names_a_file(paths[0])):
        if channel or fallback or model:
            log.warning("a stored night keeps its labels; for other ones, use `streamsleep nights rescore`")
        library = Library(store)
        if paths:
            first = str(load_night(str(paths[0]), store).number)
        elif not library.nights():  # Which also finds a store that cannot be read, before a browser does.
            log.warning("no nights are stored yet; record one with `streamsleep tonight`, or check --store")
    else:
        from streamsleep.offline.recording import score_recording
        from streamsleep.scoring.model import Model

        loaded, recordings = Model(model, accelerator), []
        for path in dict.fromkeys(paths):
            log.info("scoring %s", path)
            recordings.append(
                score_recording(path, loaded, channels=channel or (), fallbacks=fallback or (), unit=unit, rate_hz=rate)
            )
        library, first = Library(None, recordings), "file1" if len(recordings) == 1 else None
    serve_until_interrupted(web_port, Offer(tokens_for_tonight(), lan, certificate, library=library), first)


def _names_a_file(path: Path) -> bool:
    return str(path) != "last" and (path.is_file() or bool(path.suffix) or len(path.parts) > 1 or path.is_dir())
