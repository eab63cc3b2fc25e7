"""Progress bars and tables of scores for the training commands."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

Item = TypeVar("Item")
_FIGURES = {"kappa": "kappa", "accuracy": "accuracy", "macro_f1": "macro-F1", "macro_g_mean": "G-mean"}


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """A function that shows a name and the share done, on stderr and only in a terminal."""
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    with Progress(
        *columns, console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=1)
        yield lambda name, done: bar.update(task, description=name, completed=done)


def with_progress(items: Iterable[Item], count: int, name: str) -> Iterator[Item]:
    """The items, with a bar while they are made."""
    with progress_bar() as show:
        show(name, 0)
        for position, item in enumerate(items, 1):
            yield item
            show(name, position / count)


def print_scores(summary: Mapping[str, Any]) -> None:
    """Provisional and final figures, with F1 for each stage."""
    unusable = summary["unusable_epochs"]
    print(
        f"{summary['epochs']:,} epochs; nights: {summary['nights']}; subjects: {len(summary['subjects'])}"
        + (f"; left out for want of a usable signal: {unusable:,} scored epochs" if unusable else "")
    )
    rows = {"provisional": summary["provisional"], "final": summary["final"], **summary["others"]}
    width = max(map(len, rows))
    stages = "".join(f"{'F1 ' + stage:>7}" for stage in summary["final"]["f1"])
    print(" " * width + "".join(f"{title:>9}" for title in _FIGURES.values()) + stages)
    for name, scores in rows.items():
        f1 = "".join(f"{'-':>7}" if value is None else f"{value:7.3f}" for value in scores["f1"].values())
        print(name.ljust(width) + "".join(f"{scores[key]:9.3f}" for key in _FIGURES) + f1)
