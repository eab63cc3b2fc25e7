"""`streamsleep view`"""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamsleep.cli.options import live, page
from streamsleep.cli.options import scoring as options
from streamsleep.cli.options.store import StoreOption
from streamsleep.errors import StreamsleepError

if TYPE_CHECKING:
    from streamsleep.offline.night import Night
    from streamsleep.phone.site_config import SiteConfig
    from streamsleep.scoring.model import Model
    from streamsleep.sources.recording import RecordingSource

app = typer.Typer()
log = logging.getLogger(__name__)


@app.command(epilog="Examples: streamsleep view, streamsleep view last, streamsleep view night.edf")
def view(
    nights: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NIGHT | FILE]...",
            help="Recordings, or folders that hold them, to score and review; or one stored night's number, or last. "
            "Default: all stored nights.",
        ),
    ] = None,
    store: StoreOption = None,
    web_port: live.WebPortOption = None,
    lan: page.LanOption = False,
    https: page.HttpsOption = False,
    https_cert: page.HttpsCertOption = None,
    https_key: page.HttpsKeyOption = None,
    allow_origin: page.AllowOriginOption = None,
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help="A fleet's MQTT broker, to show its devices' status too.")
    ] = None,
    ca_file: options.CaFileOption = None,
    channel: options.ChannelOption = None,
    fallback: options.FallbackOption = None,
    unit: options.UnitOption = None,
    rate: options.RateOption = None,
    thinned: options.ThinnedOption = False,
    model: options.ModelOption = None,
    accelerator: options.AcceleratorOption = options.Accelerator.auto,
) -> None:
    """Browse past nights, their reports and trends, and review and correct their stages. Needs no scorer."""
    from streamsleep.offline.stored import load_night
    from streamsleep.phone.https import load_certificate
    from streamsleep.phone.library import Library
    from streamsleep.phone.origins import allowed_origins
    from streamsleep.phone.site_config import SiteConfig
    from streamsleep.transport.address import parse_broker
    from streamsleep.transport.tokens import tokens_for_tonight

    origins, address = allowed_origins(allow_origin), None if broker is None else parse_broker(broker, ca_file)
    wanted = page.https_from(https, https_cert, https_key)
    certificate = None if wanted is None else load_certificate(wanted, lan=lan)
    store, stored, paths = _sort_out(nights or [], store)
    if paths:
        from streamsleep.scoring.model import Model
        from streamsleep.sources.recording import RecordingSource

        reading = partial(
            RecordingSource,
            channels=channel or (),
            fallbacks=fallback or (),
            unit=unit,
            rate_hz=rate,
            keep_unscored=True,
        )
        recordings = _score_all(paths, reading, Model(model, accelerator), thinned=thinned)
        library, first = Library(None, recordings), "file1" if len(recordings) == 1 else None
    else:
        if channel or fallback or model:
            log.warning("a stored night keeps its labels; for other ones, use `streamsleep nights rescore`")
        library, first = Library(store), None if stored is None else str(load_night(stored, store).number)
        if first is None and not library.nights():  # Which also finds an unreadable store before a browser does.
            log.warning("no nights are stored yet; record one with `streamsleep tonight`, or check --store")
    site = SiteConfig(tokens_for_tonight(), lan, certificate, address, library=library, origins=origins)
    serve_until_interrupted(web_port, site, first)


def serve_until_interrupted(port: int | None, site: "SiteConfig", night: str | None) -> None:
    """With the key of a `night`, the address that is printed opens its review."""
    import asyncio

    from streamsleep.live.signals import run_until_signalled
    from streamsleep.phone.invitation import forget_view, invite
    from streamsleep.phone.listener import serve_page

    async def main(stop: asyncio.Event) -> None:
        async with serve_page(port, site) as taken:
            invite(taken, site, control=True, path="" if night is None else f"review.html?night={night}")
            log.info("ready: open the page in a browser; Ctrl-C stops")
            await stop.wait()

    run_until_signalled(main)
    forget_view()


def _score_all(
    paths: list[Path], reading: Callable[[Path], "RecordingSource"], model: "Model", *, thinned: bool
) -> list["Night"]:
    """Of several recordings, one that cannot be scored is named and left out."""
    from streamsleep.cli.progress import progress_bar
    from streamsleep.offline.batch.finding import find_recordings
    from streamsleep.offline.recording import naming, score_recording

    nights, recordings = [], find_recordings(paths)
    for found in recordings:
        try:
            with naming(found.path):
                source = reading(found.path)
                with progress_bar(found.path.name, source.duration_s) as advance:
                    night = score_recording(source, model, thinned=thinned, on_progress=advance)
        except StreamsleepError as error:
            if len(recordings) == 1:
                raise
            log.log(logging.INFO if found.doubtful else logging.WARNING, "passed over: %s", error)
        else:
            night.name = found.place.as_posix()  # Each subject's folder may hold a night.edf.
            nights.append(night)
    if not nights:
        raise StreamsleepError("none of those files could be scored. Name the folder that holds the EEG.")
    return nights


def _sort_out(names: list[str], store: str | None) -> tuple[str | None, str | None, list[Path]]:
    """The store, the stored night and the recordings that the arguments name."""
    from streamsleep.store.database import FILE_NAME, folder_of

    paths = []
    for name in dict.fromkeys(names):
        path = folder_of(name)
        is_store = path is None or (path / FILE_NAME).is_file()
        if path is None or is_store or not (path.is_file() or path.suffix or len(path.parts) > 1 or _is_folder(name)):
            if len(names) > 1:
                raise typer.BadParameter("give recordings, or else one stored night.")
            return (name, None, []) if is_store else (store, name, [])
        paths.append(path)
    return store, None, paths


def _is_folder(name: str) -> bool:
    """A folder that happens to be called 7 or last does not hide that night."""
    return name != "last" and not name.isdecimal() and Path(name).is_dir()
