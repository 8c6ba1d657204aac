"""One Modbus register map for Spinel and Modbus RTU sensors.

The command line is the public interface. Every module in this package is internal.
"""

__version__ = "0.1.0"
