# An invented Spinel device, which the bridge knows by this file alone.
format: 1
model: Invented IO4

points:
  temperature: {value: reading_1, valid: valid_1 and not over_1}
  level: {offset: 20, type: float32, unit: m, value: reading_2 / 4, valid: valid_2 and not over_2}
  spare: {offset: 22, type: int16, value: reading_4}
  pump: {offset: 30, kind: output, type: bool}
  valve: {offset: 31, kind: output, type: bool}
  horn: {offset: 32, kind: output, type: bool}

spinel97:
  address: 0x31
  reads:
    - instruction: 0x51
      data: [0]
      reply:
        - records:
            channels: 1-4
            by: channel
            fields:
              - channel: uint8
              - flags: {type: uint8, parts: {valid: 7, over: 3}}
              - reading: int24 / 100
    - instruction: 0x30
      reply: [outputs: {type: uint8, parts: {pump: 0, valve: 1, horn: 2}}]
  writes:
    # One byte holds the state in bit 7 and the channel below it.
    pump: {instruction: 0x20, data: [value << 7 | 1]}
    valve: {instruction: 0x20, data: [value << 7 | 2]}
    horn: {instruction: 0x20, data: [value << 7 | 3]}
