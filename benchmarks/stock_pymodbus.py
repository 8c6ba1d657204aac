"""pymodbus as its manual shows it: `server PORT`, or `client SERIAL_PORT BAUD SLAVES`."""

import itertools
import sys

from pymodbus.client import ModbusSerialClient
from pymodbus.server import StartTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

if sys.argv[1] == "server":
    registers = SimData(0, count=1000, values=0, datatype=DataType.REGISTERS)
    StartTcpServer(SimDevice(1, registers), address=("127.0.0.1", int(sys.argv[2])))
else:
    with ModbusSerialClient(sys.argv[2], baudrate=int(sys.argv[3])) as client:
        for slave in itertools.cycle(range(1, int(sys.argv[4]) + 1)):
            client.read_input_registers(0, count=2, device_id=slave)
