from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from streamsleep.fleet.allotment import Allotment


def settle(allotment, workers):
    allotment.balance(workers)
    allotment.leaving.clear()
    allotment.balance(workers)


@given(st.lists(st.sets(st.integers(0, 80).map(str), min_size=1), min_size=1, max_size=6))
def test_whoever_comes_and_goes_the_shares_are_even_and_generations_rise(crews):
    allotment, before = Allotment(100), {}
    for workers in crews:
        settle(allotment, workers)
        shares = Counter(turn.worker for turn in allotment.turns.values())
        assert sorted(allotment.turns) == list(range(64))
        assert shares.keys() <= workers
        assert max(shares.values()) - min(shares[worker] for worker in workers) <= 1
        assert all(allotment.turns[b] == old or allotment.turns[b].generation > old[1] for b, old in before.items())
        before = dict(allotment.turns)


def test_only_the_buckets_of_a_lost_worker_move():
    allotment = Allotment(0)
    settle(allotment, {"a", "b", "c", "d"})
    kept = {bucket: turn for bucket, turn in allotment.turns.items() if turn.worker != "b"}
    allotment.balance({"a", "c", "d"})
    assert kept.items() <= allotment.turns.items()
    assert allotment.moves == 16


def test_a_new_worker_gets_a_bucket_only_once_its_owner_has_let_go():
    allotment = Allotment(0)
    settle(allotment, {"a"})
    for _ in range(3):
        allotment.balance({"a", "b"})
    assert (len(allotment.share("a")), len(allotment.leaving), len(allotment.share("b"))) == (32, 32, 0)
