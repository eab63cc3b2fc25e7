"""The rolling embedding cache of one stream, and the batched step that advances many of them."""

from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np

from streamsleep.dsp.epoch import Epoch
from streamsleep.dsp.quality import OK
from streamsleep.errors import StreamsleepError
from streamsleep.scoring.ledger import FAILED, Ledger
from streamsleep.scoring.model import Model
from streamsleep.stages import SCORED_STAGES, Label

_BATCH = 32  # Large enough to spread the cost of a call, small enough to stay in the processor's cache.


class StreamState:
    """All that scoring remembers of one stream.

    Each of its `derivations` has a normaliser of its own, which follows it even while another is scored. So a change
    of electrode brings no jump, and all can share one cache.
    """

    def __init__(self, model: Model, derivations: int = 1) -> None:
        self.normaliser_state = np.stack([model.initial_state()] * derivations)
        # The newest epoch completes the window, so one fewer is kept.
        self.embeddings = np.zeros((model.manifest.window - 1, model.width), np.float32)
        self.valid = np.zeros(model.manifest.window - 1, bool)
        self.ledger = Ledger(model.manifest.lags)

    def snapshot(self) -> dict[str, np.ndarray]:
        return {"normaliser": self.normaliser_state, "embeddings": self.embeddings, "valid": self.valid}

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        for name, array in self.snapshot().items():
            array[:] = snapshot[name]

    def followed_by(self, embeddings: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cache and its mask with new epochs after them, given the embeddings of the valid ones."""
        kept = len(self.valid)
        timeline = np.zeros((kept + len(valid), self.embeddings.shape[1]), np.float32)
        timeline[:kept] = self.embeddings
        timeline[kept:][valid] = embeddings
        return timeline, np.concatenate([self.valid, valid])

    def keep_newest(self, timeline: np.ndarray, mask: np.ndarray) -> None:
        first = len(mask) - len(self.valid)
        self.embeddings[:], self.valid[:] = timeline[first:], mask[first:]

    def give_up_until(self, index: int, epochs: Sequence[Epoch] = ()) -> list[Label]:
        """Label every epoch before `index` that has no label as UNS. Those among `epochs` keep a fault of their own."""
        known, labels = {epoch.index: epoch for epoch in epochs}, []
        for epoch in map(known.get, range(len(self.ledger), index)):
            self.keep_newest(*self.followed_by(self.embeddings[:0], np.zeros(1, bool)))
            quality = FAILED if epoch is None or epoch.quality == OK else epoch.quality
            labels += self.ledger.add_unscored(quality, "" if epoch is None else epoch.channel)
        return labels


# New epochs of one stream: the embedder's input for the valid ones [m, phases, …], and which of all are valid [n].
Arrival = tuple[StreamState, np.ndarray, np.ndarray]


def score_epochs(model: Model, work: Sequence[tuple[StreamState, Sequence[Epoch]]]) -> list[list[Label]]:
    """The labels that each stream's new epochs bring, through shared calls of the graphs.

    If the model fails, no cache or ledger has changed. The epochs that were passed over are UNS when the next come.
    """
    passed_over = [stream.give_up_until(epochs[0].index) if epochs else [] for stream, epochs in work]
    arrivals = _arrivals(model, work)
    return [
        earlier + stream.ledger.add(epochs, probabilities)
        for earlier, (stream, epochs), probabilities in zip(passed_over, work, _advance(model, arrivals), strict=True)
    ]


def rebuild_cache(model: Model, stream: StreamState, epochs: Sequence[Epoch]) -> None:
    """Advance the normaliser and the cache over epochs that an earlier run has labelled."""
    [arrival] = _arrivals(model, [(stream, epochs)])
    stream.keep_newest(*stream.followed_by(_embed(model, [arrival])[0], arrival[2]))


def score_aside(model: Model, stream: StreamState, aside: Epoch, *, overlaps_newest: bool) -> np.ndarray:
    """The probabilities [5] for 30 s that are no epoch, leaving the stream as it is."""
    state = stream.normaliser_state[aside.derivation].copy()
    features = model.normalise(model.describe([aside.samples], [aside.unit_known]), state)
    window = np.concatenate([stream.embeddings, model.embed_phases(features)])
    valid = np.append(stream.valid, True)
    if overlaps_newest and len(valid) > 1:
        window[1:-1], valid[1:-1] = stream.embeddings[:-1], stream.valid[:-1]
        window[0], valid[0] = 0, False
    return model.encode(window[None], valid[None])[0, 0]


def lag_probabilities(model: Model, features: np.ndarray, valid: np.ndarray, *, normalised: bool = False) -> np.ndarray:
    """For each epoch of a night, its probabilities at each lag [n, K+1, 5], as a live run gives them.

    `normalised` features have been through `model.normalise` already.
    """
    stream, valid = StreamState(model), np.asarray(valid, bool)
    inputs = features[valid]
    if len(inputs) and not normalised:
        inputs = model.normalise(inputs, stream.normaliser_state[0])
    by_arrival = _advance(model, [(stream, inputs, valid)])[0]
    epochs = np.arange(len(valid))[:, None]
    # The night may end before a lag is reached; the epoch then stays as it stood.
    seen_at = np.minimum(epochs + np.arange(model.manifest.lags + 1), len(valid) - 1)
    return by_arrival[seen_at, seen_at - epochs]


def _arrivals(model: Model, work: Sequence[tuple[StreamState, Sequence[Epoch]]]) -> list[Arrival]:
    """All streams' epochs are described in one call, and each derivation's go through its own normaliser."""
    runs = [
        (derivation, [e for e in epochs if e.quality == OK and (e.derivation == derivation or derivation in e.standby)])
        for stream, epochs in work
        for derivation in range(len(stream.normaliser_state))
    ]
    samples = [epoch.standby.get(derivation, epoch.samples) for derivation, good in runs for epoch in good]
    features = model.describe(samples, [e.unit_known for _, good in runs for e in good]) if samples else np.empty(0)
    described = zip(runs, _split(features, [len(good) for _, good in runs]), strict=True)
    arrivals = []
    for stream, epochs in work:
        scored, has_choice = dict[int, np.ndarray](), len(stream.normaliser_state) > 1
        for state, ((derivation, good), rows) in zip(stream.normaliser_state, described, strict=False):
            inputs = model.normalise(rows, state) if good else rows
            if has_choice:
                scored |= {e.index: row for e, row in zip(good, inputs, strict=True) if e.derivation == derivation}
        if has_choice:
            inputs = np.array([scored[index] for index in sorted(scored)])
        arrivals.append((stream, inputs, np.array([epoch.quality == OK for epoch in epochs], bool)))
    return arrivals


def _embed(model: Model, arrivals: Sequence[Arrival]) -> list[np.ndarray]:
    inputs = [features for _, features, _ in arrivals if len(features)]
    embeddings = np.empty((sum(map(len, inputs)), model.width), np.float32)
    if inputs:
        joined = np.concatenate(inputs)
        for start in range(0, len(joined), _BATCH):
            embeddings[start : start + _BATCH] = model.embed_phases(joined[start : start + _BATCH])
    return _split(embeddings, [len(features) for _, features, _ in arrivals])


def _advance(model: Model, arrivals: Sequence[Arrival]) -> list[np.ndarray]:
    """For each stream, the encoder's output [n, K+1, 5] as each of its new epochs closed."""
    window, rows = model.manifest.window, model.manifest.lags + 1
    counts = [len(valid) for _, _, valid in arrivals]
    pending, caches = [], []
    place = 0
    for (stream, _, valid), embeddings in zip(arrivals, _embed(model, arrivals), strict=True):
        timeline, mask = stream.followed_by(embeddings, valid)
        caches.append((stream, timeline, mask))
        for start, is_valid in enumerate(valid.tolist()):
            # In a long dropout every open epoch is UNS, and the encoder has nothing to say.
            if is_valid or mask[start : start + window][-rows:].any():
                pending.append((place + start, timeline[start : start + window], mask[start : start + window]))
        place += len(valid)
    probabilities = np.zeros((place, rows, len(SCORED_STAGES)), np.float32)
    for start in range(0, len(pending), _BATCH):
        places, windows, masks = zip(*pending[start : start + _BATCH], strict=True)
        probabilities[list(places)] = model.encode(np.array(windows), np.array(masks))
    if not np.isfinite(probabilities).all():
        raise StreamsleepError("the model gave probabilities that are not numbers. Train or export it again.")
    for stream, timeline, mask in caches:
        stream.keep_newest(timeline, mask)
    return _split(probabilities, counts)


def _split(array: np.ndarray, counts: Sequence[int]) -> list[np.ndarray]:
    return [array[end - count : end] for count, end in zip(counts, accumulate(counts), strict=True)]
