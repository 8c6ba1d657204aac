"""Reading YAML files as people write them, and saying where they are wrong."""
