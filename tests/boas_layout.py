"""Writes a small data set with the files, columns and channels of Bitbrain Open Access Sleep."""

import json
from datetime import datetime

import edfio
import numpy as np

from streamsleep.sources.simulator import simulated_eeg

START = datetime(2023, 3, 24, 23, 59, 26)
STAGES = [0, 0, 1, 2, 2, 8, 3, 3, 2, 4, 4, 0]


def write_recording(path, labels, epochs, start, gain=1):
    samples = gain * np.resize(simulated_eeg(240, 100).astype(float), epochs * 3000)
    signals = [
        edfio.EdfSignal(samples, 100, label=label, physical_dimension="uV", physical_range=(-1000, 1000))
        for label in labels
    ]
    edfio.Edf(signals, recording=edfio.Recording(startdate=start.date()), starttime=start.time()).write(path)


def write_boas(root, pids, stages=STAGES, psg=True):
    root.mkdir(exist_ok=True)
    (root / "dataset_description.json").write_text(json.dumps({"DatasetDOI": "doi:10.18112/openneuro.ds005555.v1.1.1"}))
    people = "".join(f"sub-{number}\t30\t{pid}\n" for number, pid in enumerate(pids, 1))
    (root / "participants.tsv").write_text(f"participant_id\tage\tpid\n{people}")
    times = [f"{30 * n}\t30\t{3000 * n + 1}\t{3000 * n + 3000}\t0" for n in range(len(stages))]
    headings = "onset\tduration\tbegsample\tendsample\toffset"
    for number in range(1, len(pids) + 1):
        (folder := root / f"sub-{number}" / "eeg").mkdir(parents=True)
        name = f"sub-{number}_task-Sleep_acq-"
        write_recording(folder / f"{name}headband_eeg.edf", ["HB_1", "HB_2", "HB_IMU_1"], len(stages), START)
        if psg:
            write_recording(folder / f"{name}psg_eeg.edf", ["PSG_F3"], len(stages), START)
        rows = "".join(f"{time}\t{stage}\t2\n" for time, stage in zip(times, stages, strict=True))
        (folder / f"{name}psg_events.tsv").write_text(f"{headings}\tstage_hum\tstage_ai\n{rows}")
        rows = "".join(f"{time}\t2\n" for time in times)
        (folder / f"{name}headband_events.tsv").write_text(f"{headings}\tstage_ai\n{rows}")
    return root
