"""From records as written to events on one time line."""
