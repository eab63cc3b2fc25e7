import pytest

from streamsleep import StreamsleepError
from streamsleep.stream.montage import MOST_ELECTRODES, Montage, choose_montage

MUSE = ["TP9", "AF7", "AF8", "TP10", "Right AUX"]
CAP = ["O1", "O2", "Pz", "P3", "P4", "Cz", "C3", "C4", "Fz", "F3", "F4", "Fp1", "Fp2", "M1", "M2"]


def tried(montage):
    return [montage.channels[0], *montage.fallbacks]


def test_a_muse_is_scored_from_forehead_to_ear_and_falls_back_on_every_electrode():
    montage = choose_montage(MUSE)
    assert tried(montage)[:2] == ["AF7-TP9", "AF8-TP10"]
    assert set(MUSE[:4]) < set(tried(montage))
    assert montage.electrodes == tuple(MUSE[:4])


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal"], ["EEG Fpz-Cz", "EEG Pz-Oz"]),
        (["Lefteye", "C3A2", "Sound", "C4A1", "Ribcage", "Sum"], ["C4A1", "C3A2"]),
        (["ch1", "ch2", "gain"], ["ch1", "ch2"]),
        (["F4", "M1"], ["F4-M1", "F4", "M1"]),
        (["F4-M1", "M2"], ["F4-M1", "M2"]),
        (["anything"], ["anything"]),
    ],
)
def test_only_eeg_is_tried(labels, expected):
    assert tried(choose_montage(labels)) == expected


def test_a_pinned_channel_has_no_fallback_but_the_others_are_kept():
    montage = choose_montage(MUSE, ["AF8"])
    assert tried(montage) == ["AF8"]
    assert montage.electrodes == tuple(MUSE[:4])
    assert choose_montage(MUSE, ["AF8"], keep_unscored=False).rows == (2,)


def test_fallbacks_are_tried_in_the_order_given():
    assert tried(choose_montage(MUSE, ["AF8"], ["tp10", "af7-tp9", "AF8"])) == ["AF8", "TP10", "AF7-TP9"]
    assert tried(choose_montage(MUSE, [], ["TP10"])) == ["AF7-TP9", "TP10"]


def test_a_fallback_that_does_not_exist_is_refused_at_bedtime():
    with pytest.raises(StreamsleepError, match='no channel is named "Fp1"'):
        choose_montage(MUSE, ["AF7"], ["Fp1"])


def test_of_a_whole_cap_the_best_few_and_their_references_are_kept():
    montage = choose_montage(CAP)
    assert len(montage.electrodes) == MOST_ELECTRODES
    assert tried(montage)[:2] == ["Fp1-M2", "Fp2-M1"]
    assert "O2" in choose_montage(CAP, ["O2"]).electrodes


def test_a_channel_of_another_rate_is_not_tried_unless_named():
    assert tried(choose_montage(["Fz", "Cz", "Oz"], groups=[256, 128, 256])) == ["Fz", "Oz"]


@pytest.mark.parametrize("labels", [MUSE, CAP, ["EEG", "EEG", "EEG"], ["0", "1", "2"], ["C3-A2", "C4-A1"]])
def test_a_montage_is_found_again_from_its_names(labels):
    montage = choose_montage(labels)
    assert Montage.again(montage.electrodes, montage.channels, montage.fallbacks).derivations == montage.derivations
