"""Chooses tonight's options from the settings file, the command line and the user's answers."""

import logging
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamsleep.errors import StreamsleepError
from streamsleep.tonight import finding
from streamsleep.tonight.options import WHICH_HEADBAND, TonightOptions, has_headband, overrule, without_headband
from streamsleep.tonight.settings_file import read_settings, write_settings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ChosenOptions:
    """Tonight's options, and what to remember of them once the headband delivers: a slip of the keyboard is not."""

    options: TonightOptions
    settings: Path
    to_remember: Mapping[str, Any] | None

    def remember(self) -> None:
        """Blocks for a moment."""
        if self.to_remember is None:
            return
        values = dict(self.to_remember)
        if "lsl_stream" in values and "lsl_id" not in values:
            identity = finding.identity_of_stream(values["lsl_stream"])
            values |= {} if identity is None else {"lsl_id": identity}
        try:
            write_settings(self.settings, values)
            log.info("your choices are saved: next time `streamsleep tonight` is enough. See `streamsleep settings`.")
        except (StreamsleepError, OSError) as error:
            log.warning("your choices could not be saved, and hold for tonight only: %s", error)


def choose_options(
    settings: Path, flags: Mapping[str, Any], variables: Mapping[str, Any], *, choose: bool, remember: bool
) -> ChosenOptions:
    """Flags are remembered on the first night, and later only with `remember`. Variables never are."""
    saved = read_settings(settings)
    first_night = not has_headband(saved)
    if choose:
        saved = saved if first_night else without_headband(saved)
        variables = without_headband(variables)
    values = overrule(overrule(saved, variables), flags)
    answers: dict[str, Any] = {}
    if finding.needs_asking(values):
        answers |= finding.ask_for_headband(values.get("headband"))
        if first_night and "lan" not in values and sys.stdin.isatty():
            answers["lan"] = finding.ask_for_phone()
    if first_night or remember:
        kept = overrule(overrule(saved, flags), answers)
    elif choose or finding.needs_asking(saved):
        kept = overrule(saved, {name: flags[name] for name in WHICH_HEADBAND if name in flags} | answers)
    else:
        kept = None
    return ChosenOptions(TonightOptions(**overrule(values, answers)), settings, kept or None)
