"""The cooperating tasks of a node, and their messages."""
