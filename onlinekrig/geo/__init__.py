"""Geometry and coordinate reference systems. The libraries of the extra `geo` load only when needed."""
