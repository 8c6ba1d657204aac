format: 1
model: ZSTEL TS101U
description: USB thermometer.
protocol: modbus
response_time: 50ms

options:
  register: {default: 0, choices: [0, 512], description: "On Modbus, the temperature's address"}
  probe: {default: 1, choices: [1, 2], description: "With AT commands, the probe to read"}
  fahrenheit: {default: false, description: "The unit is set to °F; temperature stays in °C"}

points:
  temperature: {}

modbus:
  address: 1
  registers:
    word: {holding: register}
  points:
    # "The top bit is the sign" fits two encodings, which real temperatures tell apart.
    temperature:
      value: >
        ((word if word < 0x8000 else 0x8000 - word if word < 0xC000 else word - 0x10000) / 10
        - (32 if fahrenheit else 0)) / (1.8 if fahrenheit else 1)

at:
  reads:
    - instruction: AT+READ=
      data: [{type: decimal, value: probe}]
      # Without a checksum, form and range are all that can tell a damaged reply.
      reply: [reading: {type: decimal, range: [-200, 600]}]
      # The stream names no probe, so it counts only for the first.
      stream: probe == 1
  points:
    temperature:
      value: (reading - 32) / 1.8 if fahrenheit else reading
