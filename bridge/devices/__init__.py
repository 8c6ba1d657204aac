"""A map at work: polling, point values, quality and writes."""
