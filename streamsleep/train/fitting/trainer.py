"""The training loop: seeded passes, early stopping, and a checkpoint after every pass."""

import copy
import logging
import math
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from streamsleep.errors import StreamsleepError
from streamsleep.train.data.prepared import PreparedNight
from streamsleep.train.design import Settings
from streamsleep.train.fitting.batches import Batch
from streamsleep.train.fitting.checkpoint import Checkpoint, Weights, save_checkpoint
from streamsleep.train.fitting.recipe import Recipe

logger = logging.getLogger(__name__)

ModuleT = TypeVar("ModuleT", bound=nn.Module)
Progress = Callable[[str, float], None]
"""Told the name of a phase and the share of it that is done."""


@dataclass(frozen=True)
class Phase(Generic[ModuleT]):
    """One stretch of optimisation. All its randomness must come from torch or the generator."""

    name: str
    module: ModuleT
    recipe: Recipe
    batches: Callable[[Recipe, np.random.Generator], Iterable[Batch]]  # one pass
    loss: Callable[[ModuleT, Batch], Tensor]
    score: Callable[[ModuleT], float] | None = None  # on validation subjects; higher is better
    score_name: str = "kappa"


def training_device(accelerator: str) -> torch.device:
    """The device for `--accelerator`; asking for a GPU that is not there is an error."""
    if accelerator == "cuda" and not torch.cuda.is_available():
        raise StreamsleepError(
            "--accelerator cuda needs a GPU, and torch finds none. Install a CUDA build of "
            "torch, or use --accelerator cpu."
        )
    return torch.device("cuda" if accelerator != "cpu" and torch.cuda.is_available() else "cpu")


@dataclass
class Trainer:
    """What an architecture needs to fit its network: the nights, and a loop to run phases in."""

    network: nn.Module
    training: Sequence[PreparedNight]
    validation: Sequence[PreparedNight]
    settings: Settings
    device: torch.device
    checkpoint: Checkpoint
    checkpoint_path: Path | None = None
    fine_tuning: bool = False
    progress: Progress | None = None

    @property
    def training_epochs(self) -> int:
        """How many epochs a pass goes through."""
        return sum(len(night.stages) for night in self.training)

    def run(self, phase: Phase[Any]) -> None:
        """Train `phase.module`, or go on from the checkpoint, and leave its best weights in it."""
        epochs = self.training_epochs
        recipe = phase.recipe.for_fine_tuning(epochs) if self.fine_tuning else phase.recipe
        recipe = recipe.adapted(self.settings, epochs)
        module = phase.module.to(self.device)
        first = copy.deepcopy(module) if recipe.learnt_share < 1 else None
        optimiser = recipe.optimiser(module.parameters())
        scaler = torch.amp.GradScaler(enabled=self.device.type == "cuda")
        judged = copy.deepcopy(module) if recipe.average_decay else module
        parts = {"module": module, "judged": judged, "optimiser": optimiser, "scaler": scaler}
        state = self.checkpoint.phases.setdefault(
            phase.name, {"history": [], "best_pass": 0, "best": _weights(module), "parts": {}}
        )
        for name, stored in state["parts"].items():
            if stored:  # A run on a CPU leaves an empty scaler, which the scaler of a GPU refuses.
                parts[name].load_state_dict(stored)
        history = state["history"]
        if self.fine_tuning and not history:  # keep the model as it came if no pass beats it
            state["best_score"] = self._score(phase, judged)
        while len(history) < recipe.passes and not _stalled(state, recipe):
            started_s = time.process_time()
            with _denormals_flushed():
                loss = self._pass(phase, recipe, len(history), epochs, optimiser, scaler, judged)
            result = judged
            if first is not None:
                _average_into(result := copy.deepcopy(first), judged, 1 - recipe.learnt_share)
            score = self._score(phase, result)
            history.append({"loss": loss, "score": score, "cpu_s": time.process_time() - started_s})
            if score is None or state.get("best_score") is None or score > state["best_score"]:
                state.update(best=_weights(result), best_score=score, best_pass=len(history))
            state["parts"] = {name: part.state_dict() for name, part in parts.items()}
            if module is self.network:
                self.checkpoint.weights = state["best"]
            self.save()
            verdict = "" if score is None else f", validation {phase.score_name} {score:.3f}"
            logger.info(
                "%s pass %d of %d: loss %.3f%s",
                *(phase.name, len(history), recipe.passes, loss, verdict),
            )
        state["parts"] = {}
        module.load_state_dict(state["best"])
        module.eval()

    def save(self) -> None:
        """Write the checkpoint, if the run has a place for one."""
        if self.checkpoint_path:
            save_checkpoint(self.checkpoint, self.checkpoint_path)

    def _score(self, phase: Phase[Any], module: nn.Module) -> float | None:
        if phase.score is None or not self.validation:
            return None
        with torch.no_grad():
            return float(phase.score(module.eval()))

    def _pass(
        self,
        phase: Phase[Any],
        recipe: Recipe,
        number: int,
        epochs: int,
        optimiser: torch.optim.Optimizer,
        scaler: torch.amp.GradScaler,
        judged: nn.Module,
    ) -> float:
        # Seeded anew for each pass, so that a resumed run ends with the very same weights.
        rng = np.random.default_rng([self.settings.seed, zlib.crc32(phase.name.encode()), number])
        torch.manual_seed(int(rng.integers(2**63)))
        module = phase.module.train()
        mixed = scaler.is_enabled() or (recipe.bfloat16 and _cpu_has_bfloat16())
        seen, losses = 0, []
        for batch in phase.batches(recipe, rng):
            size = int(batch.valid.sum())
            done = (number + min((seen + size / 2) / epochs, 1)) / recipe.passes
            seen += size
            for group in optimiser.param_groups:
                group["lr"] = recipe.learning_rate * recipe.schedule(done, recipe.passes)
            with torch.autocast(self.device.type, enabled=mixed):
                loss = phase.loss(module, batch.to(self.device))
            losses.append(loss.item())
            if not math.isfinite(losses[-1]):
                raise StreamsleepError(f"the loss stopped being a number in pass {number + 1}. Lower --learning-rate.")
            optimiser.zero_grad()
            scaler.scale(loss).backward()  # type: ignore[no-untyped-call]
            if recipe.clip_norm:
                scaler.unscale_(optimiser)
                nn.utils.clip_grad_norm_(module.parameters(), recipe.clip_norm)
            scaler.step(optimiser)
            scaler.update()
            if recipe.average_decay:
                steps = len(losses) * (1 + number * epochs / seen)
                # Forget faster at first, or a short run would end near its random start.
                _average_into(judged, module, min(recipe.average_decay, steps / (steps + 9)))
            if self.progress:
                self.progress(phase.name, done)
        return float(np.mean(losses))


def _cpu_has_bfloat16() -> bool:
    """Emulated, it is slower than float32."""
    return bool(torch.cpu.get_capabilities().get("avx512_bf16"))


@contextmanager
def _denormals_flushed() -> Iterator[None]:
    """Weight decay drives unused weights to denormal numbers, on which a CPU is many times slower."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


def _stalled(state: dict[str, Any], recipe: Recipe) -> bool:
    idle_passes: int = len(state["history"]) - state["best_pass"]
    return recipe.patience is not None and idle_passes >= recipe.patience


def _weights(module: nn.Module) -> Weights:
    return {name: value.detach().cpu().clone() for name, value in module.state_dict().items()}


def _average_into(average: nn.Module, module: nn.Module, decay: float) -> None:
    for old, new in zip(average.state_dict().values(), module.state_dict().values(), strict=True):
        if old.is_floating_point():
            old.lerp_(new, 1 - decay)
        else:
            old.copy_(new)
