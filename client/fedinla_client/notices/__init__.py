"""Tells a site's own people, by mail or a webhook, that a study waits or has ended."""
