"""The detector reader: from the source to corrected blocks, handed over against credit."""
