"""`streamsleep sounds`"""

import contextlib
import math
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamsleep.cli.options import acting, live
from streamsleep.cli.options import scoring as options
from streamsleep.errors import StreamsleepError, printable

if TYPE_CHECKING:
    from streamsleep.cues.options import CueOptions

app = typer.Typer(
    help="Prepare a study's sounds: list them, hear each volume, and measure the latency.",
    epilog="Example: streamsleep sounds list rules.toml --participant P01",
    no_args_is_help=True,
)

_Rules = Annotated[Path, typer.Argument(metavar="RULES", help="The TOML file of rules.")]
_Rule = Annotated[str | None, typer.Option("--rule", metavar="NAME", help="Only this rule.")]
_PAUSE_S = 1.0
_LONGEST_LATENCY_MS = 500


def _sound_options(path: Path, name: str | None, participant: str | None, speaker: str | None = None) -> "CueOptions":
    from streamsleep.cues.options import CueOptions
    from streamsleep.cues.rules_file import read_rules

    if not (rules := [rule for rule in read_rules(path) if rule.sound is not None]):
        raise StreamsleepError(f"no rule in {path} has a sound. Add the key sound to one.")
    if not (chosen := tuple(rule for rule in rules if name in (None, rule.name))):
        raise StreamsleepError(f'no rule with a sound is named "{name}". Use {", ".join(r.name for r in rules)}.')
    return CueOptions(rules=chosen, participant=participant, speaker=speaker)


@app.command("list", epilog="Example: streamsleep sounds list rules.toml --participant P01")
def list_sounds(rules: _Rules, participant: live.ParticipantOption = None, rule: _Rule = None) -> None:
    """Check every sound, and print as CSV which of them a participant is cued with."""
    from streamsleep.cues.audio.sounds import load_sounds
    from streamsleep.formats.exports.table import encode_table

    sounds = _sound_options(rules, rule, participant).sounds
    load_sounds(item for items in sounds.values() for item in items)
    columns = ("participant", "rule", "sound", "cued")
    rows = [(participant, name, item.name, item.cued) for name, items in sounds.items() for item in items]
    sys.stdout.buffer.write(encode_table(columns, [dict(zip(columns, row, strict=True)) for row in rows], ",").encode())


@app.command(epilog="Example: streamsleep sounds play rules.toml --participant P01")
def play(
    rules: _Rules,
    participant: live.ParticipantOption = None,
    rule: _Rule = None,
    sound: Annotated[
        str | None, typer.Option(metavar="NAME", help="The sound to play. Default: the first that is cued.")
    ] = None,
    volume: Annotated[
        list[float] | None,
        typer.Option(min=0.001, max=1, metavar="SHARE", help="Play this volume, and not each. May be repeated."),
    ] = None,
    speaker: acting.SpeakerOption = None,
) -> None:
    """Play a rule's own sound at each volume, from its first to its ceiling in steps of 3 dB."""
    from streamsleep.cues.audio.audition import Audition

    chosen = _sound_options(rules, rule, participant, speaker)
    with contextlib.closing(Audition(chosen, sound, volume or ())) as audition:
        for name, item, level in audition.steps:
            words = printable(f"{name}: {item.name} at volume {level:.3g}")
            if sys.stdin.isatty():
                typer.prompt(f"{words}. Enter plays it, Ctrl-C stops", "", show_default=False)
            else:
                print(words, flush=True)
            if audition.play(item, level) and not sys.stdin.isatty():
                time.sleep(_PAUSE_S)


@app.command(epilog="Example: streamsleep sounds latency --lsl-stream Amplifier --channel AUX1")
def latency(
    channel: Annotated[str, typer.Option(metavar="NAME", help="The input that the cable leads to.")],
    lsl_stream: Annotated[
        str | None, typer.Option(envvar="STREAMSLEEP_LSL_STREAM", metavar="NAME", help="The amplifier's LSL stream.")
    ] = None,
    mqtt: Annotated[bool, typer.Option("--mqtt", help="The amplifier publishes its samples to the broker.")] = False,
    volume: Annotated[float, typer.Option(min=0.001, max=1, metavar="SHARE", help="The bursts' peak.")] = 0.05,
    bursts: Annotated[int, typer.Option(min=3, max=200, metavar="N", help="How many bursts to play.")] = 20,
    speaker: acting.SpeakerOption = None,
    rate: options.RateOption = None,
    broker: options.BrokerOption = None,
    ca_file: options.CaFileOption = None,
    port: live.PortOption = None,
    lan: live.LanOption = False,
) -> None:
    """Measure latency_ms with a cable from the sound card to the amplifier. Nobody may wear the electrodes."""
    if mqtt == (lsl_stream is not None):
        raise typer.BadParameter("say where the samples come from: either --lsl-stream NAME or --mqtt.")

    import asyncio

    from streamsleep.cues.audio.speaker import Speaker
    from streamsleep.cues.options import CueOptions
    from streamsleep.doctor.latency import measure_latency
    from streamsleep.live.config import LiveConfig, LslOptions
    from streamsleep.live.signals import run_until_signalled
    from streamsleep.live.warm_up import load_live_model
    from streamsleep.transport.address import parse_broker

    if CueOptions(speaker=speaker).is_silent or math.isnan(volume):
        raise typer.BadParameter("the latency can only be measured with a real --speaker and a --volume.")
    config = LiveConfig(
        lsl=None if lsl_stream is None else LslOptions(name=lsl_stream, rate_hz=rate, wait_s=10),
        mqtt=mqtt,
        channels=(channel,),
        broker=None if broker is None else parse_broker(broker, ca_file),
        port=port if mqtt else 0,
        lan=lan,
        cues=CueOptions(ring=False),
    )

    async def main(stop: asyncio.Event) -> None:
        with contextlib.closing(Speaker(speaker)) as output:
            model = load_live_model(None, "cpu")
            found = await measure_latency(config, model, output, stop, volume=volume, bursts=bursts)
        if found is None:
            raise StreamsleepError("the measurement was stopped before its end.")
        median_ms, span = round(1000 * found.median_s), f"{1000 * found.least_s:.0f} to {1000 * found.most_s:.0f} ms"
        if median_ms > _LONGEST_LATENCY_MS:
            raise StreamsleepError(f"the latency is {median_ms} ms, too long to aim a cue. Use a wired speaker.")
        print(f"latency_ms = {max(0, median_ms)}  # {found.found} of {found.sent} bursts came back, after {span}")

    run_until_signalled(main)
