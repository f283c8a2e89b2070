"""What every stage speaks of: records, channels, ticks, options, and the account that a source keeps."""
