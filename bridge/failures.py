"""Why a master's request fails: the Modbus exception that it gets, and the cause in words."""

from enum import IntEnum


class Code(IntEnum):
    NOT_ALLOWED = 0x01
    BAD_ADDRESS = 0x02
    BAD_VALUE = 0x03
    DEVICE_FAILURE = 0x04
    BUSY = 0x06
    LINE_DOWN = 0x0A
    NO_ANSWER = 0x0B


class RequestError(Exception):
    def __init__(self, code: Code, reason: str) -> None:
        super().__init__(reason)
        self.code = code
