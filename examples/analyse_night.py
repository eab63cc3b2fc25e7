"""Scores a night, and goes on with it in pandas, MNE and YASA: python analyse_night.py night.edf

It needs `pip install mne yasa`. Each `# %%` starts a cell, so VS Code and Jupytext also open it as a notebook.
"""

# %% Score the recording.
import sys
from pathlib import Path

import mne
import yasa

import streamsleep

path = Path("night.edf" if "ipykernel" in sys.modules or len(sys.argv) < 2 else sys.argv[1])
raw = mne.io.read_raw(path, preload=True, verbose="error")
night = streamsleep.score(raw)
print(f"asleep for {night.summary.total_sleep_min:g} min, with an efficiency of {night.summary.efficiency_percent}%")

# %% pandas: how many epochs has each stage, and how sure is the model of them?
print(night.to_dataframe().groupby("stage").confidence.agg(["count", "mean"]).round(2))

# %% MNE: cut the recording into epochs that are named after their stages.
raw.set_annotations(night.to_annotations())
epochs = mne.Epochs(raw, tmin=0, tmax=30 - 1 / raw.info["sfreq"], baseline=None, preload=True, verbose="error")
print(epochs)

# %% YASA: the power of each band in each stage of sleep.
stages = night.to_yasa().upsample_to_data(raw, verbose="error")
print(yasa.bandpower(raw.pick("eeg"), hypno=stages, include=(1, 2, 3, 4)).round(2))

# %% The night as a picture.
night.plot().savefig(f"{path.stem}.png")
