from hypothesis import given
from hypothesis import strategies as st

from streamsleep.train.data.splits import hold_out, k_fold

SUBJECTS = st.lists(st.text(max_size=3), min_size=5, max_size=40, unique=True)


@given(SUBJECTS, st.integers(2, 5), st.floats(0, 0.9), st.integers(0, 99))
def test_no_subject_crosses_folds(subjects, folds, share, seed):
    splits = k_fold(subjects + subjects[:3], folds, share, seed)  # some have two nights
    assert sorted(subject for split in splits for subject in split.test) == sorted(subjects)
    for split in splits:
        assert split.training and split.test
        assert sorted(split.training + split.validation + split.test) == sorted(subjects)
    assert splits == k_fold(reversed(subjects), folds, share, seed)


def test_someone_is_held_out_unless_there_is_only_one_subject_or_the_share_is_zero():
    assert len(hold_out("ab", 0.15, 0).validation) == 1
    assert hold_out("a", 0.15, 0).validation == hold_out("abc", 0, 0).validation == ()
