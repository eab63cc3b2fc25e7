import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsleep.fleet.checkpoint import Checkpoint, HeldMessage
from streamsleep.messages.events import NightInfo
from streamsleep.stages import Label, Stage
from streamsleep.store.packing import Damaged
from streamsleep.store.records import SavedSession

ARRAYS = {"embeddings": np.arange(6, dtype="f4").reshape(2, 3), "valid": np.array([True]), "empty": np.zeros((1, 0))}
LATER = {"last_packet": 7, "records": [(0, 1_700_000_000_000_000)], "rules": {"alarms": []}}


def checkpoint(arrays):
    night = NightInfo("Zoë", "night", 1.7e9, 256.05, ("AF7",), "model@1", drifts=((0.0, 0.0), (30.0, 0.3)))
    label = Label(2, Stage.N2, "revised", 1, 0.9, {"N2": 0.9, "W": 0.1}, "ok")
    owed = [HeldMessage("stage", '{"device":"Zoë"}'.encode(), True)]
    saved = SavedSession(night, {"heard": 1.5}, final_hypnogram="W1", open_labels=[label], snapshot=arrays)
    return Checkpoint(saved, None, {"nap": (9.0, 7680)}, owed, **LATER)


def test_a_checkpoint_comes_back_as_it_was():
    decoded = Checkpoint.decode(checkpoint(arrays=ARRAYS).encode())
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(decoded.session.snapshot.pop(name), array, strict=True)
    assert decoded == checkpoint({})


@given(st.floats(0, 1, exclude_max=True))
def test_a_checkpoint_that_is_cut_short_is_known_as_damaged(share):
    payload = checkpoint(arrays=ARRAYS).encode()
    with pytest.raises(Damaged):
        Checkpoint.decode(payload[: int(share * len(payload))])
