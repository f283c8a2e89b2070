"""How a node is doing, for people and for machines."""
