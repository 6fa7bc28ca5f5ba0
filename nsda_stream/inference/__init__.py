"""Pure functions on arrays. Nothing here knows of labels, feature names or clocks."""
