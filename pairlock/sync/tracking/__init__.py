"""Tracking: from a lock to a smoothed clock relation and the pairs around it."""
