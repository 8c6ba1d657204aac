# One short read a poll, where the bridge's own share of an exchange weighs most.
format: 1
model: Benchmark thermometer
points:
  temperature: {}
  status: {}
  setpoint: {offset: 20, kind: output}
modbus:
  valid: status == 0
  registers:
    status: {input: 0}
    temperature: {input: 1, type: int16, scale: 0.1}
    setpoint: {holding: 0, read: false}
