"""The steward's web console. Like the steward's commands, it only reads and writes the site's home."""
