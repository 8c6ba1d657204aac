"""Spinel format 97, with the instructions that every Papouch device has."""

from collections.abc import Mapping
from typing import ClassVar

from .device import BAD_VALUE, DENIED, Device, Refusal, Setting, require
from .frames import Form, checksum_is_right, pack_words, spinel97_frame

BAD_INSTRUCTION = 2
DEVICE_FAILURE = 5

UNIVERSAL, BROADCAST = 0xFE, 0xFF
SET_LINK, SET_STATUS, SAVE_LABEL, RESET, UNLOCK = 0xE0, 0xE1, 0xE2, 0xE3, 0xE4
ADDRESS_BY_SERIAL, READ_ERRORS = 0xEB, 0xF4

LABEL_SIZE = 16
BAUD_BY_CODE = dict(enumerate((1200, 2400, 4800, 9600, 19200, 38400, 57600, 115200), start=3))
CODE_BY_BAUD = {baud: code for code, baud in BAUD_BY_CODE.items()}

ADDRESS = Setting("address", range(UNIVERSAL), needs_unlock=True)
SPEED = Setting("speed_code", BAUD_BY_CODE, needs_unlock=True)
CHECKSUM = Setting("checks_checksum", range(2), needs_unlock=True)


class Spinel97Device(Device):
    """A model adds to `report`, `execute` or the two tables of settings."""

    protocols: ClassVar[tuple[str, ...]] = ("spinel97",)
    setting_written_by: ClassVar[Mapping[int, Setting]] = {0xEE: CHECKSUM}
    setting_read_by: ClassVar[Mapping[int, Setting]] = {0xFE: CHECKSUM}

    address = 0x31
    response_time = 0.0025
    name = "Spinel device; v0001.01.01; f97"
    product = 1
    serial = 101
    factory_data = bytes.fromhex("20050923")
    label = b" " * LABEL_SIZE
    user_status = 0
    comm_errors = 0
    checks_checksum = 1

    @property
    def speed_code(self) -> int:
        return CODE_BY_BAUD.get(self.baud or self.line_baud, CODE_BY_BAUD[9600])

    @speed_code.setter
    def speed_code(self, code: int) -> None:
        self.baud = BAUD_BY_CODE[code]

    def speaks_spinel(self) -> bool:
        return self.protocol != "modbus"

    def hear_garbage(self) -> None:
        self.comm_errors = min(self.comm_errors + 1, 255)

    def restart(self) -> None:
        super().restart()
        self.user_status = self.comm_errors = 0

    def answer(self, form: Form, frame: bytes) -> bytes | None:
        if form is not Form.SPINEL97 or not self.speaks_spinel():
            return super().answer(form, frame)
        if self.checks_checksum and not checksum_is_right(frame):
            self.hear_garbage()
            return None
        target, signature, payload = frame[4], frame[5], frame[6:-2]
        if target not in (self.address, UNIVERSAL, BROADCAST):
            return None
        self.accept(frame)
        sender = self.address  # a new address holds only after the reply
        try:
            require(payload)
            require(target == self.address or payload[0] not in (UNLOCK, SET_LINK), DENIED)
            result = b"\0" + self.execute(payload[0], payload[1:])
        except Refusal as refusal:
            if refusal.code is None:
                return None
            result = bytes([refusal.code])
        if payload and payload[0] == ADDRESS_BY_SERIAL:
            sender = self.address  # the one instruction that is answered from the new address
        return None if target == BROADCAST else spinel97_frame(sender, signature, result)

    def report(self, instruction: int) -> bytes | None:
        """The data for an instruction that takes none and only reads; None for any other."""
        if setting := self.setting_read_by.get(instruction):
            return int(getattr(self, setting.attribute)).to_bytes(setting.size)
        match instruction:
            case 0xF0:
                return bytes([self.address, self.speed_code])
            case 0xF1:
                return bytes([self.user_status])
            case 0xF2:
                return self.label.ljust(LABEL_SIZE)
            case 0xF3:
                return self.name.encode()
            case 0xFA:
                return pack_words(self.product, self.serial) + self.factory_data
        return None

    def execute(self, instruction: int, data: bytes) -> bytes:
        """Return the data of the reply, or raise Refusal."""
        if (report := self.report(instruction)) is not None:
            require(not data)
            return report
        if setting := self.setting_written_by.get(instruction):
            require(len(data) == setting.size)
            self.store((setting, int.from_bytes(data)))
        elif instruction == READ_ERRORS and not data:
            errors, self.comm_errors = self.comm_errors, 0
            return bytes([min(errors, 255)])
        elif instruction == SET_LINK and len(data) == 2:
            self.store((ADDRESS, data[0]), (SPEED, data[1]))
        elif instruction == SET_STATUS and len(data) == 1:
            self.user_status = data[0]
        elif instruction == SAVE_LABEL and len(data) >= 2:
            self._save_label(data[0], data[1:])
        elif instruction == RESET and not data:
            self.commands["reset"] += 1
            self.restart()
        elif instruction == UNLOCK and not data:
            self.unlock_next_request()
        elif instruction == ADDRESS_BY_SERIAL and len(data) == 5:
            self.address_by_serial(data[1:], ADDRESS, data[0])
        else:
            known = SET_LINK <= instruction <= UNLOCK
            known |= instruction in (ADDRESS_BY_SERIAL, READ_ERRORS)
            raise Refusal(BAD_VALUE if known else BAD_INSTRUCTION)
        return b""

    def address_by_serial(self, identity: bytes, setting: Setting, address: int) -> None:
        """Only the unit with this product and serial number answers. They stand for the unlock."""
        require(identity == pack_words(self.product, self.serial), None)
        self.unlocked = True
        self.store((setting, address))

    def _save_label(self, position: int, text: bytes) -> None:
        end = position + len(text)
        require(end <= LABEL_SIZE)
        old = self.label.ljust(LABEL_SIZE)
        self.label = old[:position] + text + old[end:]
        self.memory_writes += 1
