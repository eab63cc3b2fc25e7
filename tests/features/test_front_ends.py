from dataclasses import replace

import numpy as np
import pytest

from streamsleep.features.front_ends import FRONT_ENDS, FrontEnd
from streamsleep.scoring.bundle import load_bundle
from streamsleep.scoring.model import Model

EPOCHS = np.random.default_rng(0).normal(0, 20, (3, 3, 3000)).astype(np.float32)


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_a_batch_of_epochs_is_described_as_each_is_alone(name):
    front_end = FRONT_ENDS[name]
    assert np.array_equal(front_end.of_epochs(EPOCHS), [front_end(epoch) for epoch in EPOCHS])


def test_a_new_front_end_is_one_entry_whatever_its_name(monkeypatch):
    monkeypatch.setitem(FRONT_ENDS, "new", FrontEnd(FRONT_ENDS["bands"].of_epoch, takes_thinned=True))
    bundle, unit_known = load_bundle(), [True, False, True]
    model = Model(replace(bundle, manifest=replace(bundle.manifest, front_end="new")))
    assert np.array_equal(model.describe(EPOCHS, unit_known), Model().describe(EPOCHS, unit_known))
    model.epocher(20, thinned=True)
