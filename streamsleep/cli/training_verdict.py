"""What `train --from` says about its result."""

from collections.abc import Sequence

from streamsleep.scoring.bundle import Bundle
from streamsleep.train.data.prepared import PreparedNight
from streamsleep.train.evaluation.tuning import FEWEST_EPOCHS_TO_TELL, TuningEffect, checked_epochs
from streamsleep.train.provenance import seen_subjects


def print_effect(parent: Bundle, tuned: Bundle, held_out: Sequence[PreparedNight], what: str) -> TuningEffect | None:
    """Before and after on `held_out`, or that there is too little of it to tell."""
    if checked_epochs(held_out) < FEWEST_EPOCHS_TO_TELL:
        print(
            "There was too little to tell whether tuning helped. That takes two nights, each with at least "
            f"{FEWEST_EPOCHS_TO_TELL} stages that a person gave or confirmed."
        )
        return None
    effect = TuningEffect.measure(parent, tuned, held_out)
    print(f"On {what}, by the {effect.epochs:,} stages that a person gave or confirmed:")
    for name, kappa, accuracy in zip(("before", "after"), effect.kappas, effect.accuracies, strict=True):
        print(f"  {name + ' tuning':<15}kappa {kappa:.3f}, accuracy {accuracy:.3f}")
    if effect.unchecked_epochs:
        print(
            f"Tuning also changes {effect.unchecked_changed:,} of the {effect.unchecked_epochs:,} stages that nobody "
            "checked. If you marked only mistakes and confirmed nothing, the figures favour any change."
        )
    if seen_subjects(parent.manifest) & {night.subject for night in held_out}:
        print(f"{parent.manifest.name} has already learnt from this subject, so both figures may be too high.")
    return effect
