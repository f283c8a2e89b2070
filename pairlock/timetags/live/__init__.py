"""Sources that deliver while they record. The only part of `timetags` that imports trio."""
