"""A whole consortium on one machine, for one study: the real coordinator and site daemons, on loopback."""
