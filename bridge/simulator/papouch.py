"""What the TQS4 and THCO2 share: one protocol at a time, and the Modbus link registers."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from .device import DENIED, Setting, require
from .modbus import ADDRESSES, BAD_ADDRESS, WRITE_ONE, ModbusDevice
from .spinel import SPEED, Spinel97Device

REPORT_ID = 0x11
SWITCH_PROTOCOL = 0xED
UNLOCK_REGISTER, UNLOCK_WORD = 0, 0x00FF
SPINEL_CODE, MODBUS_CODE = 1, 2

MODBUS_ADDRESS = Setting("address", ADDRESSES, needs_unlock=True)
PROTOCOL = Setting("protocol_code", (SPINEL_CODE, MODBUS_CODE), needs_unlock=True)


def link_registers(data_words: int) -> dict[int, Setting]:
    """Holding registers 1 to 5. The models differ in how many parity codes they know."""
    return {
        1: MODBUS_ADDRESS,
        2: SPEED,
        3: Setting("data_word", range(data_words), needs_unlock=True),
        4: Setting("packet_gap", range(4, 101), needs_unlock=True),
        5: PROTOCOL,
    }


class PapouchSensor(Spinel97Device, ModbusDevice):
    functions = (*ModbusDevice.functions, REPORT_ID)
    universal_address = 0xF8
    setting_by_register: ClassVar[Mapping[int, Setting]]

    other_address = 0x31  # of the protocol that is not in use
    data_word = 0
    packet_gap = 10  # characters

    @property
    def protocol_code(self) -> int:
        return MODBUS_CODE if self.speaks_modbus() else SPINEL_CODE

    @protocol_code.setter
    def protocol_code(self, code: int) -> None:
        if code != self.protocol_code:
            self.protocol = "modbus" if code == MODBUS_CODE else "spinel97"
            self.address, self.other_address = self.other_address, self.address

    def speaks_modbus(self) -> bool:
        return not self.speaks_spinel()

    def frame_gap(self, baud: int, bits: int) -> float:
        return max(self.packet_gap * bits / baud, super().frame_gap(baud, bits))

    def execute(self, instruction: int, data: bytes) -> bytes:
        if instruction != SWITCH_PROTOCOL:
            return super().execute(instruction, data)
        require(len(data) == 1)
        require(self.unlocked, DENIED)
        if data != b"\xff":  # both manuals show FF acknowledged, though it names no protocol
            self.store((PROTOCOL, data[0]))
        return b""

    def run_function(self, function: int, data: bytes) -> bytes:
        if function != REPORT_ID:
            return super().run_function(function, data)
        identity = bytes([self.address, 0xFF]) + self.name.encode()
        return bytes([len(identity)]) + identity

    def setting_registers(self) -> dict[int, int]:
        return {
            register: int(getattr(self, setting.attribute))
            for register, setting in self.setting_by_register.items()
        }

    def write_registers(self, function: int, start: int, words: Sequence[int]) -> None:
        if (function, start) == (WRITE_ONE, UNLOCK_REGISTER):
            require(words[0] == UNLOCK_WORD)
            self.unlock_next_request()
            return
        written = dict(enumerate(words, start))
        require(written.keys() <= self.setting_by_register.keys(), BAD_ADDRESS)
        self.store(*((self.setting_by_register[at], word) for at, word in written.items()))
