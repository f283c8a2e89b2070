"""The mathematics and the state machine: no trio, no I/O, no wall clock."""
