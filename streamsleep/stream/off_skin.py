"""How a device's own word that an electrode is off the skin travels: in place of that electrode's samples.

So it needs no second stream, and it stays aligned with the samples over LSL, over MQTT and in a recording.
"""

_STEP_UV = 1e12
OFF_SKIN_RANGE_UV = (0.5 * _STEP_UV, 100 * _STEP_UV)


def off_skin_uv(electrode: int) -> float:
    """The mark for the electrode in this row. Each row has its own, so the difference of two marks is a mark too."""
    return (electrode + 1) * _STEP_UV
