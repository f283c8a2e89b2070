"""Two whole nodes in one process, on scripted light and a scripted link."""
