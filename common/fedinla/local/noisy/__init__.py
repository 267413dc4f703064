"""A site in a study with [privacy]: all that the guarantee rests on, from `site.py` on."""
