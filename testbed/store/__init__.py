"""Stored runs: one SQLite file written slot by slot, and optional IQ recordings beside it."""
