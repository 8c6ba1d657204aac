"""The wire protocols. They take bytes and return values: no I/O and no clock."""

from bridge.protocols.at import AtCommands
from bridge.protocols.base import Protocol
from bridge.protocols.modbus import ModbusRtu
from bridge.protocols.spinel import Spinel66, Spinel97

PROTOCOLS: dict[str, Protocol] = {
    protocol.name: protocol for protocol in (Spinel97(), Spinel66(), ModbusRtu(), AtCommands())
}
