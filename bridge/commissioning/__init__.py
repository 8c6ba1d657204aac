"""Finding devices and changing their link settings, one exchange at a time."""
