"""The LSL streams in sight, and the broker."""

import asyncio
import logging
import ssl

from streamsleep.doctor.finding import Finding, Verdict
from streamsleep.errors import StreamsleepError
from streamsleep.transport.address import BrokerAddress

_SEARCH_S = 1.5
_BROKER_PATIENCE_S = 5.0
_MUTE = logging.Logger("mute", logging.CRITICAL)


def check_streams() -> Finding:
    from streamsleep.sources.lsl_streams import describe_stream
    from streamsleep.transport.lsl import load_pylsl

    try:
        streams = load_pylsl(lan=True).resolve_streams(_SEARCH_S)
    except StreamsleepError as error:
        return Finding("LSL", Verdict.WARNING, str(error))
    if not streams:
        return Finding(
            "LSL",
            Verdict.WARNING,
            "no stream is in sight",
            "Unless you use MQTT, start the headband's app or `streamsleep bridge`. "
            "For a stream on another machine, check the firewalls of both.",
        )
    return Finding("LSL", Verdict.OK, ", ".join(sorted(f"{describe_stream(s)} on {s.hostname()}" for s in streams)))


def check_broker(address: BrokerAddress, *, embedded: bool) -> Finding:
    """`embedded` says that `run` would start a broker of its own at this address."""
    try:
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            fault = runner.run(_connection_fault(address))
    except StreamsleepError as error:
        if not embedded:
            return Finding("broker", Verdict.PROBLEM, str(error))
        fault = None  # It wants a password, so it is there.
    if embedded and fault is None:
        return Finding(
            "broker",
            Verdict.WARNING,
            f"a broker already answers at {address}",
            f"Unless that is your `streamsleep run`, give `run` --broker {address} to use it, or another --port.",
        )
    if embedded:
        return Finding("broker", Verdict.OK, f"none answers at {address}; `streamsleep run` starts its own")
    if fault is None:
        return Finding("broker", Verdict.OK, f"{address} lets us in")
    return Finding("broker", Verdict.PROBLEM, f"cannot reach {address}: {fault}", "Start it, or correct --broker.")


async def _connection_fault(address: BrokerAddress) -> str | None:
    """Asked with a stock client, so that the answer holds for the user's own programs too."""
    import aiomqtt

    client = aiomqtt.Client(
        address.host,
        address.port,
        username=address.username,
        password=address.password,
        tls_context=address.tls_context(),
        timeout=_BROKER_PATIENCE_S,
        keepalive=int(_BROKER_PATIENCE_S),  # Which also bounds the TLS handshake.
        logger=_MUTE,
    )
    try:
        async with client:
            return None
    except aiomqtt.MqttCodeError as error:
        if error.rc == "Server unavailable":
            return str(error.rc)
        raise StreamsleepError(f"{address} refused us: {error.rc}. Check the user and password in --broker.") from error
    except aiomqtt.MqttError as error:
        if isinstance(cause := error.__context__, ssl.SSLCertVerificationError):
            return f"its certificate is not trusted ({cause.verify_message}); name its authority with --ca-file"
        return "it does not answer" if "timed out" in str(error) else getattr(cause, "strerror", None) or str(error)
