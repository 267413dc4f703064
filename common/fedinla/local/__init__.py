"""All code that touches rows."""
