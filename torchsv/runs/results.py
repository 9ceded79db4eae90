"""The results of a study's jobs, kept on disk as data, never as code."""

from __future__ import annotations

import dataclasses
import hashlib
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchsv.errors import RunError, SettingsError
from torchsv.runs.storage import load_tensors, locked, reading, save_tensors


class ResultStore:
    """One file per job, which also holds a fingerprint of the job, so that two studies are never mixed."""

    def __init__(self, folder: Path, function: Callable[[Any], Any], jobs: Sequence[Any], seed: int) -> None:
        self._folder, self._stack = folder, ExitStack()
        study = fingerprint([function, seed])
        self._fingerprints = [fingerprint([study, job]) for job in jobs]

    def __enter__(self) -> Self:
        self._stack.enter_context(locked(self._folder))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def kept(self) -> Iterator[tuple[int, Any]]:
        for position, expected in enumerate(self._fingerprints):
            if (path := self._path(position)).exists():
                with reading(path):
                    content = load_tensors(path)
                    if content["job"] != expected:
                        raise RunError(f"{self._folder} holds the results of other data or settings. Use a new folder.")
                    result = decode(content["result"])
                yield position, result

    def add(self, position: int, result: Any) -> Any:
        """Keep a result, and return it as it will be read back, so that a resumed study sees the same."""
        plain = encode(result)
        save_tensors(self._path(position), {"job": self._fingerprints[position], "result": plain})
        return decode(plain)

    def _path(self, position: int) -> Path:
        return self._folder / f"job-{position:05d}.pt"


def encode(value: Any) -> Any:
    """Tensors and plain values, which load without running code. Each tuple is a tag and its content."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return "array", torch.from_numpy(value.copy())
    if isinstance(value, pd.Timestamp):
        return "timestamp", value.isoformat()
    if isinstance(value, pd.Series):
        return "series", (encode(value.name), encode(value.to_frame("values")))
    if isinstance(value, pd.DataFrame):
        return "table", torch.frombuffer(bytearray(value.to_parquet()), dtype=torch.uint8)
    if isinstance(value, list | tuple):
        items = [encode(item) for item in value]
        return items if isinstance(value, list) else ("tuple", items)
    if isinstance(value, Mapping):
        return "dict", [(encode(key), encode(item)) for key, item in value.items()]
    raise SettingsError(f"A {type(value).__name__} cannot be kept on disk. Use tensors, tables and plain values.")


def decode(value: Any) -> Any:
    match value:
        case list():
            return [decode(item) for item in value]
        case ("array", tensor):
            return tensor.numpy()
        case ("timestamp", text):
            return pd.Timestamp(text)
        case ("series", (name, table)):
            return decode(table)["values"].rename(decode(name))
        case ("table", tensor):
            return pd.read_parquet(io.BytesIO(tensor.numpy().tobytes()))
        case ("tuple", items):
            return tuple(decode(items))
        case ("dict", items):
            return {decode(key): decode(item) for key, item in items}
    return value


def fingerprint(value: Any) -> str:
    """A digest of a value's content that is the same in every process. Code counts by its name."""
    return hashlib.sha256(_content(value)).hexdigest()


def _content(value: Any) -> bytes:
    if isinstance(value, Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ndarray):
        content = repr(value.tolist()).encode() if value.dtype == object else value.tobytes()
        return f"{value.dtype}{value.shape}".encode() + content
    if isinstance(value, pd.DataFrame | pd.Series):
        return _content([pd.util.hash_pandas_object(value).to_numpy(), list(getattr(value, "columns", ()))])
    if isinstance(value, pd.Index):
        return _content(value.to_series())
    if isinstance(value, Mapping | set | frozenset):
        return "".join(sorted(map(fingerprint, value.items() if isinstance(value, Mapping) else value))).encode()
    if isinstance(value, list | tuple):
        return f"[{','.join(map(fingerprint, value))}]".encode()
    if isinstance(value, partial):
        return _content([value.func, value.args, value.keywords])
    if hasattr(value, "__qualname__"):
        return _content([value.__qualname__, getattr(value, "__self__", None)])
    if isinstance(value, nn.Module):
        return _content([type(value), repr(value), value.state_dict()])
    if dataclasses.is_dataclass(value):
        return _content([type(value), [getattr(value, field.name) for field in dataclasses.fields(value)]])
    if type(value).__repr__ is object.__repr__:  # which would show an address
        public = {k: v for k, v in getattr(value, "__dict__", {}).items() if not k.startswith("_")}
        return _content([type(value), public])
    return repr(value).encode()
