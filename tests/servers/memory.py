"""A PLC's memory as a test describes it in `memory.json`, and the record of what its sensors served."""

import json
import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Sensor:
    """Four big-endian bytes that change each time they are read."""

    name: str
    area: str
    offset: int
    nan_every: int | None
    reads: int = 0

    def next_value(self) -> tuple[float, bytes]:
        self.reads += 1
        if self.nan_every is None:
            return self.reads, struct.pack(">I", self.reads)
        value = math.nan if self.reads % self.nan_every == 0 else self.reads + 0.5
        return value, struct.pack(">f", value)


class Memory:
    def __init__(self, folder: Path) -> None:
        description = json.loads((folder / "memory.json").read_text())
        self.areas: dict[str, bytes] = {name: bytes(data) for name, data in description["areas"].items()}
        self._sensors = {sensor["name"]: Sensor(**sensor) for sensor in description["sensors"]}
        self._record = (folder / "served").open("a+", buffering=1)
        # A restarted server counts on from where it was.
        self._record.seek(0)
        for line in self._record:
            self._sensors[line.rsplit(" ", 1)[0]].reads += 1

    def serve(self, area: str, offset: int, size: int) -> Iterator[tuple[int, bytes]]:
        """Gives the offset and new bytes of each sensor that a read covers, having recorded its value."""
        for sensor in self._sensors.values():
            if sensor.area == area and offset <= sensor.offset and sensor.offset + 4 <= offset + size:
                value, data = sensor.next_value()
                self._record.write(f"{sensor.name} {value}\n")
                yield sensor.offset, data
