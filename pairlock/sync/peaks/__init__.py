"""The peaks of a link whose clocks are known: where they lie, and which of them are true."""
