"""Convex cells on the host: their table, their measures, and how they are combined."""
