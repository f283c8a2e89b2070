from pairlock.node.journal import Journal  # noqa: F401
