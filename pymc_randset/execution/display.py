"""The progress bar: the stage at hand, the model calls so far, and the stage's time left."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from datetime import timedelta

from rich import progress
from rich.text import Text


def _duration(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


class _Status(progress.ProgressColumn):
    """The text after the bar: the calls and the time so far, and the time left in this stage.

    It reads the calls whenever the bar is drawn, so that they move during a long task too.
    """

    def __init__(self, calls: Callable[[], int]) -> None:
        super().__init__()
        self._calls, self._began = calls, time.monotonic()

    def render(self, task: progress.Task) -> Text:
        text = f"{self._calls():,} model calls in {_duration(time.monotonic() - self._began)}"
        if task.total and 0 < task.completed < task.total:
            left = (task.elapsed or 0) * (task.total / task.completed - 1)
            text += f", {_duration(left)} left in this stage"
        return Text(text)


class Display:
    """One line of progress for a whole run, which shows one stage at a time.

    `calls` returns the model calls so far. The time left is extrapolated from the stage's tasks
    that have finished.
    """

    def __init__(self, calls: Callable[[], int], is_shown: bool) -> None:
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            _Status(calls),
            disable=not is_shown,
        )
        self.begin("Reading the model", None)

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Draw the bar during the block, and leave it at "Done" unless that raises."""
        with nullcontext() if self._bar.disable else self._bar:
            yield
            self.begin("Done", 1)
            self.advance()

    def begin(self, description: str, tasks: int | None) -> None:
        """Replace the stage by one of this many `tasks`, or None if their number is not known."""
        for task in self._bar.task_ids:
            self._bar.remove_task(task)
        self._task = self._bar.add_task(description, total=tasks)

    def advance(self) -> None:
        """Mark one task of the stage as finished."""
        self._bar.advance(self._task)

    def say(self, text: str) -> None:
        """Leave a line above the bar. Unlike the bar, it also shows in a log file."""
        if not self._bar.disable:
            self._bar.console.print(Text(text), soft_wrap=True)
