"""From files, folders and bytes to blocks of events."""
