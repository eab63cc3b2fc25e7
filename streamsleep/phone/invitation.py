"""Tells a person where the page is. Its address holds the token, so it goes to no log."""

import contextlib
import locale
import logging
import os
import sys
from pathlib import Path
from typing import TextIO
from urllib.parse import urlsplit

from streamsleep.errors import StreamsleepError
from streamsleep.formats.folders import default_folder
from streamsleep.phone.https import own_names
from streamsleep.phone.site_config import SiteConfig
from streamsleep.transport.network import lan_addresses
from streamsleep.transport.tokens import save_private, token_path

log = logging.getLogger(__name__)


def invite(port: int, config: SiteConfig, *, control: bool, path: str = "") -> None:
    """The address holds the viewer's token, or the `control` token."""
    host, *others = (lan_addresses() if config.lan else []) or ["127.0.0.1"]
    if config.lan and host == "127.0.0.1":
        log.warning("this machine is on no network, so no phone can reach it")
    if config.lan and config.certificate is not None and config.certificate.host is not None:
        host, others = config.certificate.host, []
    site = f"{'http' if config.certificate is None else 'https'}://{host}:{port}/{path}"
    with contextlib.suppress(OSError):
        save_private(_site_path(scoring=config.alarms is not None), site)
    if sys.stderr.isatty():
        show_address(site, config.tokens.control if control else config.tokens.viewer, sys.stderr)
    else:
        holder, flag = ("control", " --control") if control else ("viewer", "")
        log.info("page: %s needs the token in %s; `streamsleep phone%s` prints both", site, token_path(holder), flag)
        others += [name] if (name := _local_name(host)) else []
    if others:
        log.info("this machine is also %s", ", ".join(others))


def latest_site() -> str:
    """Where the page was last served, by a scorer or by a `view` that is still running."""
    paths = [path for path in (_site_path(scoring=True), _site_path(scoring=False)) if path.exists()]
    if not paths:
        raise StreamsleepError("no page has been served yet. Start `streamsleep tonight`, `run` or `view` first.")
    return max(paths, key=lambda path: path.stat().st_mtime_ns).read_text().strip()


def forget_view() -> None:
    with contextlib.suppress(OSError):
        _site_path(scoring=False).unlink()


def show_address(site: str, token: str, stream: TextIO) -> None:
    address = f"{site}#token={token}"  # A browser keeps what follows the # to itself.
    if not stream.isatty():
        print(address, file=stream)
    elif "//127.0.0.1:" in site:
        print(f"page: {address}\nfor a phone, start with --lan and scan the code", file=stream, flush=True)
    else:
        print(f"{_qr_code(address, stream)}page: {address}", file=stream, flush=True)
        if name := _local_name(host := urlsplit(site).hostname or ""):
            print(f"or, if an iPhone cannot open that: {address.replace(host, name, 1)}", file=stream, flush=True)


def _local_name(host: str) -> str | None:
    """This machine's mDNS name, in place of its address on the network, with which Safari on iOS 26 often fails."""
    if host.startswith("127.") or not host.replace(".", "").isdecimal():
        return None
    return min(name for name in own_names(lan=True) if name.endswith(".local"))


def _qr_code(text: str, stream: TextIO) -> str:
    import io

    import segno

    drawing = io.StringIO()
    has_blocks = "utf" in (stream.encoding or locale.getpreferredencoding()).lower()  # The live view's has none.
    segno.make(text, error="l", micro=False).terminal(drawing, border=2, compact=has_blocks)
    if not has_blocks or os.environ.get("NO_COLOR"):
        return drawing.getvalue()
    # White on black whatever the terminal's theme, since some cameras cannot read a negative.
    return "".join(f"\x1b[97;40m{line}\x1b[0m\n" for line in drawing.getvalue().splitlines())


def _site_path(*, scoring: bool) -> Path:
    return default_folder() / ("page.address" if scoring else "view.address")
