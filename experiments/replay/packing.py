"""The page's data as one compressed text, which ``page/data.js`` reads.

It is base64 of a zlib stream: JSON, a zero byte, and then the bytes of each `Grid` that the JSON mentions.
"""

import base64
import json
import zlib
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from feedergym.envs.arrays import Ints

_LARGEST = 2**28  # Differences of differences, with their sign, then fit in 32 bits.


@dataclass(frozen=True)
class Grid:
    """Numbers over time, as whole multiples of ``1 / per_unit``.

    Attributes:
        counts: (times, columns)
        follows: (columns,) An earlier column that each is much like, or -1.
    """

    counts: NDArray[np.int32]
    per_unit: int = 1
    follows: Ints | None = None

    @classmethod
    def of(cls, values: ArrayLike, per_unit: int = 1) -> Self:
        """From (times,) or (times, columns), rounded to the nearest."""
        counts = np.rint(np.asarray(values) * per_unit).clip(-_LARGEST, _LARGEST).astype(np.int32)
        return cls(counts if counts.ndim == 2 else counts[:, None], per_unit)

    def at(self, times: Ints) -> Self:
        return replace(self, counts=self.counts[times])

    def planes(self) -> list[bytes]:
        """The lowest byte of every change, then the next, as far as any needs. Most changes are small."""
        residual = self.counts
        if self.follows is not None:
            residual = residual - np.where(self.follows >= 0, residual[:, self.follows], 0)
        change = np.diff(residual, axis=0, prepend=np.int32(0))
        unsigned = ((change << 1) ^ (change >> 31)).view(np.uint32)  # 0, -1, 1, -2 become 0, 1, 2, 3.
        bits = int(unsigned.max(initial=0)).bit_length()
        return [(unsigned.T >> shift).astype(np.uint8).tobytes() for shift in range(0, bits, 8)]


def packed(data: Any) -> str:
    """JSON values, among which may be grids and arrays."""
    planes: list[bytes] = []

    def stand_in(value: Any) -> Any:
        if not isinstance(value, Grid):
            return value.tolist()
        start, own = sum(map(len, planes)), value.planes()
        planes.extend(own)
        return {
            "planes": len(own),
            "start": start,
            "shape": value.counts.shape,
            "per_unit": value.per_unit,
            "follows": value.follows,
        }

    text = json.dumps(data, default=stand_in, separators=(",", ":"), allow_nan=False)
    stream = zlib.compressobj(5)
    parts = [stream.compress(part) for part in (text.encode(), b"\0", *planes)]
    return base64.b64encode(b"".join(parts) + stream.flush()).decode()
