"""One module a family of formats. Each turns bytes, however they are cut, into `Records`."""
