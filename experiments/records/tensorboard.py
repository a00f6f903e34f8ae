"""TensorBoard event files, written without torch or TensorFlow."""

import io
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, Self

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.plugins.hparams import metadata, plugin_data_pb2
from tensorboard.summary.writer.record_writer import RecordWriter

from feedergym.experiments.episodes.trajectory import Trajectory

_POINTS = 100
_SCALARS = (
    "v_min_pu", "v_max_pu", "violation_pu", "available_kw", "curtailed_kw", "reactive_kvar", "reward",
    "max_loading", "unenforced_loading", "cost", "battery_kw", "stored_kwh",
)  # fmt: skip


class EventWriter:
    """Writes scalars and hyperparameters to a new event file in a folder, or to a binary stream."""

    def __init__(self, target: Path | BinaryIO) -> None:
        if isinstance(target, Path):
            target.mkdir(parents=True, exist_ok=True)
            target = (target / f"events.out.tfevents.{time.time_ns()}.{os.getpid()}").open("wb")
        self._records = RecordWriter(target)
        self._write(Event(file_version="brain.Event:2"))

    def scalars(self, values: Mapping[str, float | None], step: int) -> None:
        """Log values by tag, leaving out those that are None."""
        event = Event(step=step)
        for tag, value in values.items():
            if value is not None:
                event.summary.value.add(tag=tag, simple_value=value)
        self._write(event)

    def hyperparameters(self, values: Mapping[str, Any]) -> None:
        """Log the run's settings for the HParams tab, nested ones as ``section.key``."""
        data = plugin_data_pb2.HParamsPluginData()
        start = data.session_start_info
        start.start_time_secs = time.time()
        for key, value in flattened(values).items():
            if isinstance(value, bool):
                start.hparams[key].bool_value = value
            elif isinstance(value, int | float):
                start.hparams[key].number_value = value
            elif value is not None:
                start.hparams[key].string_value = str(value)[:200].encode(errors="replace").decode()
        event = Event()
        event.summary.value.add(
            tag=metadata.SESSION_START_INFO_TAG, metadata=metadata.create_summary_metadata(data)
        )
        self._write(event)

    def close(self) -> None:
        self._records.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _write(self, event: Event) -> None:
        event.wall_time = time.time()
        self._records.write(event.SerializeToString())
        self._records.flush()


def episode_events(
    trajectory: Trajectory, metrics: Mapping[str, Any], settings: Mapping[str, Any], points: int = _POINTS
) -> bytes:
    """An event file of an episode's settings, metrics and course, thinned to at most so many points."""
    stream = io.BytesIO()
    writer = EventWriter(stream)
    writer.hyperparameters(settings)
    rows, curves = len(trajectory["step"]), _curves(trajectory)
    for row in reversed(range(rows - 1, -1, -max(-(-rows // points), 1))):
        writer.scalars({tag: values[row] for tag, values in curves.items()}, int(trajectory["step"][row]))
    writer.scalars({f"metrics/{key}": value for key, value in metrics.items()}, metrics["steps"])
    return stream.getvalue()


def _curves(trajectory: Trajectory) -> Trajectory:
    """By tag. Events are summed up from the start, so that thinning loses none."""
    curves = {f"episode/{key}": trajectory[key] for key in _SCALARS if key in trajectory}
    if "devices" in trajectory:
        curves |= {f"episode/{key}_so_far": trajectory[key].cumsum() for key in ("trips", "tap_operations")}
        positions = zip(trajectory["devices"], trajectory["position"].T, strict=True)
        curves |= {f"position/{name}": values for name, values in positions}
    return curves


def flattened(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        flat |= (
            flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
        )
    return flat
