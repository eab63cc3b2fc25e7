"""`streamsleep phone`"""

import logging
import sys
from typing import Annotated

import typer

app = typer.Typer()
log = logging.getLogger(__name__)

_TOKENS = "Tokens"


@app.command(epilog="Example: streamsleep phone --control")
def phone(
    control: Annotated[
        bool,
        typer.Option(
            "--control",
            rich_help_panel=_TOKENS,
            help="Show the address that may also set the alarm and correct nights. Without this, it only reads.",
        ),
    ] = False,
    device_token: Annotated[
        bool,
        typer.Option(
            "--device-token", rich_help_panel=_TOKENS, help="Print the password that headbands need with --lan."
        ),
    ] = False,
    read_token: Annotated[
        str | None,
        typer.Option(
            "--read-token",
            metavar="DEVICE",
            rich_help_panel=_TOKENS,
            help="Print a token for an app or a page that may only read, and only this device.",
        ),
    ] = None,
    new_tokens: Annotated[
        bool,
        typer.Option(
            "--new-tokens", rich_help_panel=_TOKENS, help="Replace all tokens, from the next start of the scorer on."
        ),
    ] = False,
) -> None:
    """Show the address and QR code of the page that the scorer serves."""
    from streamsleep.messages.topics import topic_level
    from streamsleep.phone.invitation import latest_site, show_address
    from streamsleep.transport.tokens import load_tokens

    if read_token is not None:
        if control or device_token:
            raise typer.BadParameter("ask for one token at a time.", param_hint="--read-token")
        topic_level(read_token)  # Which refuses a name that no device can have.
    tokens = load_tokens(renew=new_tokens)
    if read_token is not None:
        print(tokens.limited_to(read_token))
    elif device_token:
        print(tokens.device)
    elif not new_tokens:
        show_address(latest_site(), tokens.control if control else tokens.viewer, sys.stdout)
    if new_tokens:
        log.info("the tokens are new; a scorer that is running accepts the old ones until it is restarted")
