"""The synchronizer actor. In each session it either ships its times or solves."""
