"""The site file, as frozen and checked objects."""
