"""A quick slice of the simulated nights, and proof that they notice faults which the scorer once had."""

import contextlib
import itertools
from dataclasses import replace

import pytest
from engines import write_records
from simulation import faults
from simulation.night import simulate

from streamsleep.messages.cue_events import Trigger
from streamsleep.scoring.ledger import Ledger
from streamsleep.scoring.stream_state import StreamState
from streamsleep.store.connection import StoreError
from streamsleep.store.folder import StoreFolder
from streamsleep.store.reserve import Reserve

PAIRS = list(itertools.combinations_with_replacement(faults.FAULTS, 2))


@pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: " and ".join(fault.__name__ for fault in pair))
def test_every_promise_holds_through_two_faults(pair, tmp_path):
    night = simulate(PAIRS.index(pair), tmp_path, pair)
    assert not night.broken, night.story


def test_a_model_that_fails_during_a_restart_costs_no_samples(tmp_path):
    night = simulate(550, tmp_path)
    assert [line.partition(": ")[2] for line in night.story] == ["model embedder", "restart stop"]
    assert not night.broken


def is_noticed(complaint, folder, *pair):
    nights = (simulate(seed, folder / str(seed), pair) for seed in range(60))
    return any(complaint in line for night in nights for line in night.broken)


def test_it_notices_labels_that_a_full_disk_and_a_restart_lose(monkeypatch, tmp_path):
    monkeypatch.setattr(Reserve, "append", lambda *_: None)
    assert is_noticed("final label of epoch", tmp_path, faults.disk, faults.restart)


def test_it_notices_a_ledger_that_counts_epochs(monkeypatch, tmp_path):
    def add_by_count(ledger, epochs, probabilities, add=Ledger.add):
        return add(ledger, [replace(epoch, index=n) for n, epoch in enumerate(epochs, len(ledger))], probabilities)

    monkeypatch.setattr(Ledger, "add", add_by_count)
    monkeypatch.setattr(StreamState, "give_up_until", lambda *_: [])
    assert is_noticed("has the label of another", tmp_path, faults.model, faults.sink)


def test_it_notices_triggers_that_are_tried_only_once(monkeypatch, tmp_path):
    def save_triggers_once(folder, records, save=StoreFolder.save, **options):
        save(folder, [record for record in records if not isinstance(record, Trigger)], **options)
        if triggers := [record for record in records if isinstance(record, Trigger)]:
            with contextlib.suppress(StoreError):
                write_records(folder.path, *triggers)

    monkeypatch.setattr(StoreFolder, "save", save_triggers_once)
    assert is_noticed("triggers were not stored", tmp_path, faults.disk, faults.sink)
