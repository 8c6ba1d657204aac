# Every key, as released. Add to this file; never change what is here.
server:
  listen:
    - 0.0.0.0:502
    - tcp://[::1]:5020
    - udp://0.0.0.0:502
    - rtu+tcp://0.0.0.0:4001
    - rtu:///dev/ttyUSB1?baud=9600&format=8E1&write=true&echo=false&direction=kernel
    - ascii:///dev/ttyUSB2?format=7E1
  unit_id: 1
  read: [10.0.0.0/24]
  write: [10.0.0.5]
  max_connections: 256
  write_deadline: 1s
web:
  listen: 127.0.0.1:8502
  hosts: [bridge.plant.lan]
lines:
  rs485: {port: /dev/ttyUSB0, baud: 9600, format: 8N1, timeout: 250ms, retries: 1, gap: 20ms, echo: auto, direction: auto}
devices:
  office:
    map: thco2
    line: rs485
    protocol: spinel97
    address: 0x32
    base: 200
    unit_id: 12
    poll: 1s
    max_age: 10s
    on_bad: exception
    enable: [calibrate]
    skip: [user_status]
    options: {co2_settle: 30}
  boiler: {map: tqs4, line: rs485, protocol: spinel66, address: {char: "1"}, base: 100}
  io: {map: ../maps/io4.yaml, line: rs485, address: 3, base: 300}
registers:
  - {address: 9000, point: office.temperature, type: float32, order: CDAB}
  - {address: 9002, point: office.temperature, type: int16, unit: °F, scale: 0.1}
  - {address: 0, unit_id: 20, table: input, point: office.co2}
routes:
  - {unit_id: 30-40, line: rs485}
  - {unit_id: 41, line: rs485, address: 1, write: true}
