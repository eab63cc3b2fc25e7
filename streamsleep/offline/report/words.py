"""What the report tells a newcomer. It describes, and gives no medical advice."""

from streamsleep.dsp import quality
from streamsleep.stages import Stage

STAGES = {
    Stage.W: ("awake", "You were awake. Short spells of it are often not remembered."),
    Stage.N1: ("drowsy", "The lightest sleep, on the way from being awake to the other stages."),
    Stage.N2: ("light sleep", "Settled sleep, which usually fills the largest part of a night."),
    Stage.N3: ("deep sleep", "Sleep with large, slow brain waves. It mostly comes early in the night."),
    Stage.REM: ("REM sleep", "Sleep with rapid eye movements, in which most vivid dreams occur."),
    Stage.UNS: ("not scored", "The signal was missing or too poor to tell. It counts as neither sleep nor wake."),
}
STATISTICS = {
    "time_in_bed_min": "The time from lights off to lights on or, without those marks, the whole recording.",
    "total_sleep_min": "The time in all stages of sleep together.",
    "efficiency_percent": "The share of the time in bed that you spent asleep.",
    "sleep_latency_min": "How long it took you to fall asleep.",
    "rem_latency_min": "The time from falling asleep to the first REM sleep.",
    "rem_from_start_min": "The same, with the time to fall asleep added.",
    "wake_after_onset_min": "The time that you were awake between first falling asleep and last waking up.",
    "awakenings": "How often you woke up and then fell asleep again.",
}
ADVICE = {
    quality.MISSING: "No samples came. Check the headband's battery, and keep it nearer to the computer.",
    quality.NO_CONTACT: "The signal was not from a brain. The headband may have slipped; wear it a little tighter.",
    quality.NOISY: "Noise drowned the EEG. Moisten the electrodes, and keep chargers away from the bed.",
    quality.FLAT: "The signal stood still. Check the electrode, and that the unit is right.",
    quality.RAILED: "The amplifier was at its limit, as it is when an electrode has come off.",
    quality.NOT_FINITE: "The device sent values that are no numbers.",
    quality.REPEATED: "The same samples came again and again. Restart the headband and the app that sends them.",
    "wrong_rate": "The samples came at another rate than the stream declares. Correct the rate in the app.",
    "scoring_failed": "The model failed on these epochs. `streamsleep nights rescore` can score them.",
}
