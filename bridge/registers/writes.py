"""Written registers and bits, as changes to points."""

from bridge.config.layout import Placement
from bridge.devices.changes import Change
from bridge.encoding import DoesNotFitError, NotANumberError, Value
from bridge.failures import Code, RequestError
from bridge.maps.points import WRITABLE_KINDS
from bridge.registers.image import Table


def changes_of(table: Table, start: int, data: bytes) -> list[Change]:
    """`data` is laid out like the table's own."""
    width = table.width
    stop = start + len(data) // width
    found: list[tuple[Placement, bytes]] = []
    address = start
    while address < stop:
        at = (address - start) * width
        if address not in table.placements and start < address < stop - 1:
            if any(data[at : at + width]):
                reason = f"address {address} is unused, and only 0 may be written to it"
                raise RequestError(Code.BAD_ADDRESS, reason)
            address += 1
            continue
        placement, count = _whole_point(table, address, stop)
        found.append((placement, data[at : at + count * width]))
        address += count
    return [
        Change(place.device, place.point.name, _decode(place, raw) if width == 2 else raw[0])
        for place, raw in found
    ]


def masked_change(table: Table, address: int, and_mask: int, or_mask: int) -> Change:
    """Function 22. The masks apply to the value that the device holds, not to the image."""
    placement, _ = _whole_point(table, address, address + 1)

    def apply(current: Value) -> Value:
        try:
            word = int.from_bytes(placement.format.encode(current))
        except DoesNotFitError as error:
            raise RequestError(Code.DEVICE_FAILURE, f"no mask applies: {error}") from None
        return _decode(placement, (word & and_mask | or_mask & ~and_mask).to_bytes(2))

    return Change(placement.device, placement.point.name, apply)


def _whole_point(table: Table, address: int, stop: int) -> tuple[Placement, int]:
    placement = table.placements.get(address)
    if not placement:
        raise RequestError(Code.BAD_ADDRESS, f"there is no point at address {address}")
    if placement.point.kind not in WRITABLE_KINDS:
        raise RequestError(Code.BAD_ADDRESS, f"{placement} at address {address} is not writable")
    addresses = placement.addresses
    count = len(addresses) if table.width == 2 else 1
    if address != addresses.start or address + count > stop:
        reason = f"{placement} takes addresses {addresses[0]} to {addresses[-1]}; write them all"
        raise RequestError(Code.BAD_ADDRESS, reason)
    return placement, count


def _decode(placement: Placement, raw: bytes) -> Value:
    try:
        value = placement.format.decode(raw)
    except NotANumberError:
        raise RequestError(Code.BAD_VALUE, f"{placement} cannot be NaN or infinite") from None
    # In the point's own form its range decides. In any other, the pattern also stands for a
    # value that does not fit, which a master must not write back.
    if raw == placement.format.not_available and placement.format != placement.point.format:
        raise RequestError(Code.BAD_VALUE, f"this value of {placement} means 'not available'")
    return value
