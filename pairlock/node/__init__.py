"""Configuration, wiring and supervision of one site, and its status."""
