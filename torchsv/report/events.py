"""TensorBoard's event files."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from torchsv.errors import RunError


class EventFiles:
    """One file for each run under a folder. TensorBoard's own writer would lose a full disk's error in its thread."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._files = folder, dict[str, Any]()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for writer in self._files.values():
            writer.close()

    def scalars(self, run: str, step: int, values: Mapping[str, float]) -> None:
        self.write(run, step, [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()])

    def write(self, run: str, step: int, values: Sequence[Any]) -> None:
        try:
            if run not in self._files:
                (self._folder / run).mkdir(parents=True, exist_ok=True)
                path = self._folder / run / f"events.out.tfevents.{time.time_ns()}"
                self._files[run] = RecordWriter(path.open("wb", buffering=0))
            self._files[run].write(
                Event(wall_time=time.time(), step=step, summary=Summary(value=values)).SerializeToString()
            )
        except OSError as error:
            raise RunError(f"Could not write to {self._folder}: {error.strerror}.") from error
