"""A Snap7 server for the tests."""

import argparse
import ctypes
import signal
from pathlib import Path

from memory import Memory
from snap7.server import Server
from snap7.type import Area, SrvArea, SrvEvent

AREAS = {"I": SrvArea.PE, "Q": SrvArea.PA, "M": SrvArea.MK}
NAMES: dict[int, str] = {Area.PE: "I", Area.PA: "Q", Area.MK: "M"}


def serve(folder: Path, port: int) -> None:
    memory = Memory(folder)
    server = Server(log=False)
    areas = {name: bytearray(data) for name, data in memory.areas.items()}
    for name, data in areas.items():
        shared = (ctypes.c_uint8 * len(data)).from_buffer(data)
        if name in AREAS:
            server.register_area(AREAS[name], 0, shared)
        else:
            server.register_area(SrvArea.DB, int(name.removeprefix("DB")), shared)

    # Snap7 calls this before it copies an item into its reply.
    def before_reply(read: SrvEvent) -> None:
        name = NAMES.get(read.EvtParam1, f"DB{read.EvtParam2}")
        for offset, data in memory.serve(name, read.EvtParam3, read.EvtParam4):
            areas[name][offset : offset + 4] = data

    server.set_read_events_callback(before_reply)
    server.start_to("127.0.0.1", port)
    print("serving", flush=True)
    signal.pause()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("port", type=int)
    args = parser.parse_args()
    serve(args.folder, args.port)


if __name__ == "__main__":
    main()
