"""The one expression graph: parsing, tracing, derivatives, enclosures, and the tape that the core interprets."""
