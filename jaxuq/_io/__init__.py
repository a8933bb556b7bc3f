"""Tables and the archive format."""
