"""Replay a recorded stream through the engine: file readers, scoring and the report."""
