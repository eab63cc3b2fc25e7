"""A loaded bundle, ready to run. It keeps no state, so any number of streams share one."""

import hashlib
from collections.abc import Sequence
from functools import lru_cache, reduce
from pathlib import Path

import numpy as np

from streamsleep.dsp.epoch import EPOCH_SAMPLES
from streamsleep.dsp.epocher import Epocher
from streamsleep.errors import StreamsleepError
from streamsleep.features.front_ends import FRONT_ENDS
from streamsleep.features.normalisers import make_normaliser
from streamsleep.features.robust_contrasts import mark_unit
from streamsleep.scoring.bundle import Bundle, bundle_path, load_bundle
from streamsleep.scoring.graph import Graph
from streamsleep.stages import SCORED_STAGES
from streamsleep.stream.montage import Montage


class Model:
    """A bundle's front end, normaliser and two graphs, checked and ready to score epochs."""

    def __init__(self, bundle: Bundle | str | Path | None = None, accelerator: str = "auto") -> None:
        origin = "the model" if bundle is None or isinstance(bundle, Bundle) else str(bundle)
        if not isinstance(bundle, Bundle):
            bundle = load_bundle(bundle)
        self.manifest = manifest = bundle.manifest
        self.name = f"{manifest.name}@{hashlib.sha256(bundle.embedder + bundle.encoder).hexdigest()[:8]}"
        if manifest.front_end not in FRONT_ENDS:
            raise StreamsleepError(f'{origin} needs the unknown front end "{manifest.front_end}". Upgrade streamsleep.')
        self.front_end = FRONT_ENDS[manifest.front_end]
        try:
            self.normaliser = make_normaliser(manifest.normaliser)
            self._embedder = Graph(bundle.embedder, accelerator)
            self.accelerator = self._embedder.accelerator
            self._encoder = Graph(bundle.encoder, self.accelerator)
            self.width = self._rehearse()
        except StreamsleepError:
            raise
        except Exception as error:  # ONNX Runtime's errors share no base class.
            cause = " ".join(str(error).split())[:200]
            raise StreamsleepError(f"{origin} is damaged: it does not run ({cause}). Export it again.") from error

    def epocher(self, rate_hz: float, *, thinned: bool = False, montage: Montage | None = None) -> Epocher:
        """The signal path that this model was trained behind."""
        manifest = self.manifest
        if thinned and not self.front_end.takes_thinned:
            raise StreamsleepError(
                f"--thinned needs a model trained on thinned recordings, and this one takes {manifest.front_end}. "
                "Name one with --model."
            )
        return Epocher(
            rate_hz, channels=manifest.channels, high_pass_hz=manifest.high_pass_hz, thinned=thinned, montage=montage
        )

    def describe(
        self, samples: Sequence[np.ndarray] | np.ndarray, unit_known: Sequence[bool] | np.ndarray
    ) -> np.ndarray:
        """Epochs [n, channels, 3000] to front-end features [n, …]. `unit_known` [n] is false for a guessed unit."""
        return mark_unit(self.normaliser, self.front_end.of_epochs(samples), unit_known)

    def normalise(self, features: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Front-end features [n, …] to the embedder's input [n, phases, …], advancing `state` [phases, …]."""
        if self.front_end.phases == 1 or features.ndim < 4:
            return self.normaliser.apply(np.ascontiguousarray(features), state[0])[:, None]
        phases = range(features.shape[1])
        return np.stack([self.normaliser.apply(np.ascontiguousarray(features[:, p]), state[p]) for p in phases], 1)

    def initial_state(self) -> np.ndarray:
        return np.stack([self.normaliser.initial_state()] * self.front_end.phases)

    def embed(self, features: np.ndarray) -> np.ndarray:
        """Normalised features [B, …] to embeddings [B, D]."""
        return self._embedder.run(features=features)

    def embed_phases(self, features: np.ndarray) -> np.ndarray:
        """[B, phases, …] to the mean embedding over the phases, [B, D]."""
        batch, phases = features.shape[:2]
        embeddings = self.embed(features.reshape(batch * phases, *features.shape[2:]))
        return embeddings if phases == 1 else embeddings.reshape(batch, phases, -1).mean(axis=1)

    def encode(self, embeddings: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Windows [B, L, D] and their mask [B, L] to probabilities [B, K+1, 5] for epochs t, t-1, … t-K."""
        logits = self._encoder.run(embeddings=embeddings, valid=valid)
        by_stage = logits.transpose(2, 0, 1).copy()  # NumPy is slow along an axis of five.
        odds = np.exp(by_stage - by_stage.max(axis=0))
        return (odds / reduce(np.add, odds)).transpose(1, 2, 0)

    def _rehearse(self) -> int:
        """Run once, so that a bad graph fails at bedtime and the first label waits for nothing. Returns D."""
        manifest = self.manifest
        noise = np.random.default_rng(0).normal(0, 20, (manifest.channels, EPOCH_SAMPLES)).astype(np.float32)
        embedding = self.embed_phases(self.normalise(self.describe([noise], [True]), self.initial_state()))
        shape = self.encode(np.tile(embedding, (1, manifest.window, 1)), np.ones((1, manifest.window), bool)).shape
        if shape != (1, manifest.lags + 1, len(SCORED_STAGES)):
            raise ValueError(f"its encoder gives {shape}")
        return embedding.shape[1]


def shared_model(path: str | Path | None, accelerator: str) -> Model:
    """One Model for all who ask for the same file, so that a further stream costs kilobytes."""
    file = bundle_path(path).absolute()
    try:
        facts = file.stat()
    except OSError:
        return Model(file, accelerator)  # Which says what is wrong.
    return _cached_model(file, accelerator, (facts.st_ino, facts.st_mtime_ns, facts.st_size))


@lru_cache(maxsize=4)
def _cached_model(file: Path, accelerator: str, _edition: tuple[int, int, int]) -> Model:
    return Model(file, accelerator)
