"""What the synchronizer does in each of its states: one module a state, under the state's name."""
