"""Options of the commands that serve the page."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from streamsleep.phone.https import Https

_PHONE = "Phone"

LanOption = Annotated[
    bool,
    typer.Option(
        "--lan",
        envvar="STREAMSLEEP_LAN",
        rich_help_panel=_PHONE,
        help="Let phones on the local network in, with a token.",
    ),
]
HttpsOption = Annotated[
    bool,
    typer.Option(
        "--https",
        envvar="STREAMSLEEP_HTTPS",
        rich_help_panel=_PHONE,
        help="Serve the page over HTTPS, with a self-signed certificate unless you give --https-cert.",
    ),
]
HttpsCertOption = Annotated[
    Path | None,
    typer.Option(
        "--https-cert",
        envvar="STREAMSLEEP_HTTPS_CERT",
        metavar="FILE",
        rich_help_panel=_PHONE,
        help="Your own certificate for the page, in PEM format. Implies --https.",
    ),
]
HttpsKeyOption = Annotated[
    Path | None,
    typer.Option(
        "--https-key",
        envvar="STREAMSLEEP_HTTPS_KEY",
        metavar="FILE",
        rich_help_panel=_PHONE,
        help="The certificate's private key, if it is in a file of its own.",
    ),
]
AllowOriginOption = Annotated[
    list[str] | None,
    typer.Option(
        "--allow-origin",
        envvar="STREAMSLEEP_ALLOW_ORIGIN",
        metavar="ORIGIN",
        rich_help_panel=_PHONE,
        help="Let a web app at this origin, such as capacitor://localhost, use the API with a token. Can be repeated.",
    ),
]


def https_from(https: bool, certificate: Path | None, key: Path | None) -> "Https | None":
    from streamsleep.phone.https import Https

    if key is not None and certificate is None:
        raise typer.BadParameter("give its certificate too, with --https-cert.", param_hint="--https-key")
    return Https(certificate, key) if https or certificate is not None else None
