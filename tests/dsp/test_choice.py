from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from streamsleep.dsp.choice import Choice


def chosen(*healths):
    """Each argument is one derivation's epochs: + for good and - for bad."""
    choice = Choice(len(healths))
    epochs = zip(*healths, strict=True)
    return "".join(str(choice.update([d for d, mark in enumerate(marks) if mark == "+"])) for marks in epochs)


def test_it_leaves_at_once_and_returns_after_two_good_minutes():
    assert chosen("++--++++++", "++++++++++") == "0011111000"


def test_it_moves_to_the_derivation_that_has_been_steady():
    assert chosen("+++-", "+-++", "++++") == "0002"


def test_a_dropout_of_all_changes_nothing():
    assert chosen("++---++", "++---++") == "0000000"


def test_an_electrode_that_keeps_failing_is_given_ever_longer_to_prove_itself():
    loose = "++++++-" * 130
    assert sum(a != b for a, b in pairwise(chosen(loose, "+" * len(loose)))) <= 3


@given(st.lists(st.sets(st.integers(0, 3)), max_size=60), st.integers(0, 60))
def test_a_good_derivation_is_always_chosen_if_there_is_one_even_after_a_restore(epochs, restored_at):
    choice, other = Choice(4), Choice(4)
    for epoch, good in enumerate(epochs):
        if epoch == restored_at:
            other = Choice(4)
            other.restore(choice.snapshot())
        assert choice.update(good) == other.update(good)
        assert not good or choice.current in good
