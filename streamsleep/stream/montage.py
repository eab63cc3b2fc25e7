"""Which of a source's channels are kept, and which derivations of them may be scored."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

from streamsleep.errors import StreamsleepError
from streamsleep.stream.channels import ChannelPick, eeg_channels, is_lone_electrode, pick_channels, site_of

MOST_ELECTRODES = 8
MOST_DERIVATIONS = 8

# What a model takes: its EEG, then any further channels, such as an EOG.
Derivation = tuple[ChannelPick, ...]

# Each forehead site with its references, the better first. A headband's ear electrode measures best against the
# forehead on its own side; a laboratory's mastoid is by convention the opposite one.
_LEFT, _RIGHT = ("tp9", "m2", "a2", "tp10", "m1", "a1"), ("tp10", "m1", "a1", "tp9", "m2", "a2")
_REFERENCES = dict.fromkeys(("fpz", "fp1", "af7", "afz", "af3", "fz", "f3", "f7", "c3"), _LEFT)
_REFERENCES |= dict.fromkeys(("fp2", "af8", "af4", "f4", "f8", "c4"), _RIGHT)
_MOST_PAIRS = 4


@dataclass(frozen=True, slots=True)
class Montage:
    """`rows` are the source's channels that are kept, and `electrodes` their names.

    The picks of the `derivations` index the kept rows. The first derivation is the preferred one.
    """

    rows: tuple[int, ...]
    electrodes: tuple[str, ...]
    derivations: tuple[Derivation, ...]

    @classmethod
    def plain(cls, names: Sequence[str]) -> Self:
        """For rows that are just what the model takes."""
        picks = tuple(ChannelPick(name, row) for row, name in enumerate(names))
        return cls(tuple(range(len(names))), tuple(names), (picks,))

    @classmethod
    def again(cls, electrodes: Sequence[str], channels: Sequence[str], fallbacks: Sequence[str]) -> Self:
        """The montage that had these names, for the rows that it kept."""
        first = tuple(pick_channels(electrodes, channels))
        others = [(pick, *first[1:]) for pick in pick_channels(electrodes, fallbacks)] if fallbacks else []
        return cls(tuple(range(len(electrodes))), tuple(electrodes), (first, *others))

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(pick.name for pick in self.derivations[0])

    @property
    def fallbacks(self) -> tuple[str, ...]:
        return tuple(derivation[0].name for derivation in self.derivations[1:])

    def describe(self) -> str:
        scored = '", "'.join(self.channels)
        return f'"{scored}"' + (f", or if that fails {', '.join(self.fallbacks)}" if self.fallbacks else "")


def rows_of(picks: Iterable[ChannelPick]) -> list[int]:
    return sorted({row for pick in picks for row in (pick.index, pick.reference) if row is not None})


def choose_montage(
    labels: Sequence[str],
    channels: Sequence[str] = (),
    fallbacks: Sequence[str] = (),
    *,
    kinds: Sequence[str | None] | None = None,
    groups: Sequence[Hashable] | None = None,
    keep_unscored: bool = True,
) -> Montage:
    """`channels` pins what is scored and `fallbacks` names what may take its place; with neither, all EEG is tried.

    A channel that nobody named is kept only if it is in the same of the `groups` (a rate, a unit) as the scored one.
    """
    first = pick_channels(labels, channels, kinds=kinds)
    eeg = [row for row in eeg_channels(labels, kinds) if not groups or groups[row] == groups[first[0].index]]
    eeg = eeg[:MOST_ELECTRODES] if channels else _best_electrodes(labels, eeg or [first[0].index])
    choices = first[:1] if channels else _pairs(labels, eeg) + [ChannelPick(labels[row], row) for row in eeg]
    if fallbacks:
        choices = list(dict.fromkeys([choices[0], *pick_channels(labels, fallbacks)]))
        if len(choices) > MOST_DERIVATIONS:
            raise StreamsleepError(f"--fallback can be given at most {MOST_DERIVATIONS - 1} times. Name fewer.")
    choices = choices[:MOST_DERIVATIONS]

    rows = set(rows_of([*choices, *first[1:]]))
    spare = [row for row in eeg if row not in rows and keep_unscored]
    kept = sorted(rows | set(spare[: max(0, MOST_ELECTRODES - len(rows))]))
    names = _distinct([labels[row] for row in kept])

    def among_kept(pick: ChannelPick) -> ChannelPick:
        index = kept.index(pick.index)
        if pick.reference is None:
            return ChannelPick(names[index], index)
        reference = kept.index(pick.reference)
        return ChannelPick(f"{names[index]}-{names[reference]}", index, reference)

    derivations = tuple(tuple(map(among_kept, [choice, *first[1:]])) for choice in choices)
    return Montage(tuple(kept), names, derivations)


def _best_electrodes(labels: Sequence[str], eeg: list[int]) -> list[int]:
    """Of a whole cap, the best few and their references."""
    references = [pair.reference for pair in _pairs(labels, eeg) if pair.reference is not None]
    best = list(dict.fromkeys([*references, *eeg]))[:MOST_ELECTRODES]
    return [row for row in eeg if row in best]


def _pairs(labels: Sequence[str], eeg: list[int]) -> list[ChannelPick]:
    lone = {site_of(labels[row]): row for row in reversed(eeg) if is_lone_electrode(labels[row])}
    foreheads = sorted(lone.keys() & _REFERENCES.keys(), key=lambda site: eeg.index(lone[site]))[:2]
    ranked = [
        (lone[site], lone[_REFERENCES[site][rank]])
        for rank, site in product(range(len(_LEFT)), foreheads)
        if _REFERENCES[site][rank] in lone
    ]
    return [ChannelPick(f"{labels[row]}-{labels[other]}", row, other) for row, other in ranked[:_MOST_PAIRS]]


def _distinct(names: Sequence[str]) -> tuple[str, ...]:
    """A stored night's channels are found again by their names."""
    return tuple(
        f"{name} ({names[:place].count(name) + 1})" if name in names[:place] else name
        for place, name in enumerate(names)
    )
