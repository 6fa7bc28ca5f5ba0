"""From the files that people have to the engine's batches. The way in is `recording`."""
