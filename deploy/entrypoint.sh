#!/bin/sh
# The container runs the command that it is given; or else the mounted site file; or else the demo.
if [ $# -gt 0 ]; then
    exec modbus-bridge "$@"
fi
# A mount that lacks the file is a mistake. The demo in its place would serve made-up values.
if [ -e "$(dirname "$MODBUS_BRIDGE_SITE")" ]; then
    exec modbus-bridge run "$MODBUS_BRIDGE_SITE"
fi
exec modbus-bridge demo
