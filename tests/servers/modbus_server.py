"""A pymodbus server for the tests. It answers to every unit id."""

import argparse
import asyncio
import os
import struct
import tty
from pathlib import Path

from memory import Memory
from pymodbus import FramerType
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

REGISTER_AREAS = {3: "holding", 4: "input"}


def words(data: bytes) -> list[int]:
    return list(struct.unpack(f">{len(data) // 2}H", data))


def device(memory: Memory) -> SimDevice:
    def bits(area: str) -> list[SimData]:
        values = [bool(byte) for byte in memory.areas.get(area, bytes(1))]
        return [SimData(0, values=values, datatype=DataType.BITS)]

    def registers(area: str) -> list[SimData]:
        return [SimData(0, values=words(memory.areas.get(area, bytes(2))), datatype=DataType.REGISTERS)]

    async def before_reply(
        function: int, _first: int, address: int, count: int, current: list[int], _written: object
    ) -> None:
        for offset, data in memory.serve(REGISTER_AREAS.get(function, ""), 2 * address, 2 * count):
            current[offset // 2 : offset // 2 + 2] = words(data)

    blocks = (bits("coil"), bits("discrete"), registers("holding"), registers("input"))
    return SimDevice(0, simdata=blocks, action=before_reply)


def serial_cable(client_end: Path) -> str:
    """Joins two pseudo-terminals, links the client's to `client_end`, and returns the server's."""
    (ours, server), (theirs, client) = os.openpty(), os.openpty()
    tty.setraw(server)
    tty.setraw(client)

    def carry(source: int, target: int) -> None:
        os.write(target, os.read(source, 4096))

    asyncio.get_running_loop().add_reader(ours, carry, ours, theirs)
    asyncio.get_running_loop().add_reader(theirs, carry, theirs, ours)
    client_end.unlink(missing_ok=True)
    client_end.symlink_to(os.ttyname(client))
    return os.ttyname(server)


async def serve(folder: Path, wire: str, port: int) -> None:
    plc = device(Memory(folder))
    server: ModbusSerialServer | ModbusTcpServer
    if wire == "rtu":
        server = ModbusSerialServer(plc, port=serial_cable(folder / "tty"))
    else:
        framer = FramerType.RTU if wire == "rtu-tcp" else FramerType.SOCKET
        server = ModbusTcpServer(plc, framer=framer, address=("127.0.0.1", port))
    await server.serve_forever(background=True)
    print("serving", flush=True)
    await server.serving


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("port", type=int)
    parser.add_argument("wire", choices=["tcp", "rtu-tcp", "rtu"])
    args = parser.parse_args()
    asyncio.run(serve(args.folder, args.wire, args.port))


if __name__ == "__main__":
    main()
