"""The site daemon. It only dials out, and every answer passes its policy and its audit log."""
