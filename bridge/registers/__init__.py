"""The image that masters read, and the points that their writes stand for."""
