"""Lines: the port, one exchange with its timing, and which exchange goes next."""
