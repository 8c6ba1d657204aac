# The site of `modbus-bridge demo`. Simulated lines take the place of the two ports.
lines:
  rs485: {port: /dev/ttyUSB0}
  usb: {port: /dev/ttyUSB1}

devices:
  boiler: {map: tqs4, line: rs485, base: 100, address: 0x31}
  office: {map: thco2, line: rs485, base: 200, address: 0x32}
  roof: {map: tx-rs485-mb, line: rs485, base: 300, address: 3}
  kiln: {map: qa-temp, line: rs485, base: 400, address: 4}
  cabinet: {map: ts101u, line: usb, base: 500}
