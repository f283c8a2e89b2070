"""Finding and tracking on finished data: arrays and recordings, with no node and no event loop."""
