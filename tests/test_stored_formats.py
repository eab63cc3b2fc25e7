"""Files of format version 1 open for ever. Never make these fixtures again."""

import shutil
from contextlib import closing
from pathlib import Path

import pytest

from streamsleep.offline import stored as nights
from streamsleep.scoring.model import Model
from streamsleep.store.archive import open_archive
from streamsleep.store.reading import read_samples
from streamsleep.store.writing import NightStore

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def store(tmp_path):
    shutil.copyfile(FIXTURES / "store-v1.sqlite", tmp_path / "nights.sqlite")
    return tmp_path


def test_a_version_1_store_gives_its_labels_samples_and_triggers(store):
    with open_archive(store) as archive:
        [stored] = archive.nights()
        assert (stored.night.device, stored.night.rate_hz, stored.finished) == ("simulated", 64, True)
        assert nights.hypnogram_of(archive.labels(stored)) == "WR2U3R"
        assert sum(chunk.samples.size for chunk in read_samples(archive.connection, stored)) == (180 - 25) * 64
        assert nights.trigger_onsets(archive, stored) == [(150, "cue")]


def test_a_scorer_can_recall_a_night_from_a_version_1_store(store):
    with closing(NightStore(store)) as journal:
        assert journal.recall("simulated", "tonight").final_hypnogram == "WR2U3R"


def test_a_version_1_bundle_scores_as_it_did(store):
    with open_archive(store) as archive:
        before = archive.find("1")
        after = archive.find(str(nights.rescore(archive, before, Model(FIXTURES / "bundle-v1.ssm"), lambda _: None)))
        assert after.night.model == before.night.model
        for then, now in zip(archive.labels(before), archive.labels(after), strict=True):
            assert (now.stage, now.status) == (then.stage, then.status)
            assert now.probabilities == pytest.approx(then.probabilities, abs=0.01)
