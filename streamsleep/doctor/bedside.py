"""What the night needs of the machine itself: that it stays awake, and that it can be heard."""

from streamsleep.doctor.finding import Finding, Verdict
from streamsleep.errors import StreamsleepError


def check_staying_awake() -> Finding:
    from wakepy import keep

    with keep.running(on_fail="pass") as mode:
        if mode.active:
            return Finding("awake", Verdict.OK, "the machine can be kept awake, unless a laptop's lid is closed")
    advice = "If it suspends by itself, turn that off in its power settings."
    return Finding("awake", Verdict.WARNING, "streamsleep cannot keep this machine awake", advice)


def check_sound(speaker: str | None) -> Finding:
    from streamsleep.cues.audio.speaker import play_test_sound
    from streamsleep.cues.options import NO_SPEAKER

    if speaker is not None and speaker.casefold() == NO_SPEAKER:
        return Finding("sound", Verdict.OK, "nothing is played, as --speaker asks")
    try:
        return Finding("sound", Verdict.OK, f'played half a second of soft noise on "{play_test_sound(speaker)}"')
    except StreamsleepError as error:
        return Finding("sound", Verdict.PROBLEM, str(error))
