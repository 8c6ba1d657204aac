"""The map language: a map file into points, and into a profile of what to ask a device."""
