"""Agreement with YASA's offline detectors, which are given the experts' stages. We use our own, as a live run does."""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np

import streamsleep
from benchmarks.events import ucddb

_LEAST_OVERLAP = 0.2  # Of the two events' union, as in Warby et al. 2014.


def measure(arguments: Namespace) -> Iterator[tuple[str, str]]:
    import yasa

    path = ucddb.whole_night(arguments.ucddb)
    (samples, stages), events = ucddb.read(path), streamsleep.score(path).events
    codes = np.repeat(2 * (stages == "N2") + 3 * (stages == "N3"), ucddb.EPOCH)
    for kind, detect, stage in (("spindle", yasa.spindles_detect, "N2"), ("slow_wave", yasa.sw_detect, "N3")):
        found = detect(samples, ucddb.RATE_HZ, hypno=codes, include=(2, 3), verbose="error")
        theirs = found.summary()[["Start", "End"]].to_numpy()
        ours = np.array([(event.onset_s, event.onset_s + event.duration_s) for event in events if event.kind == kind])
        shared = np.minimum(theirs[:, 1:], ours[:, 1]) - np.maximum(theirs[:, :1], ours[:, 0])
        matches = shared / (np.diff(theirs) + np.diff(ours).T - shared) > _LEAST_OVERLAP
        yield f"{kind}: YASA's that we find", f"{matches.any(axis=1).mean():.1%} of {len(theirs)}"
        yield f"{kind}: ours that YASA finds", f"{matches.any(axis=0).mean():.1%} of {len(ours)}"
        in_stage = [(stages[(spans[:, 0] // 30).astype(int)] == stage).sum() for spans in (ours, theirs)]
        densities = 2 * np.array(in_stage) / (stages == stage).sum()
        yield f"{kind}: per minute of {stage}", f"{densities[0]:.1f}, and YASA {densities[1]:.1f}"
