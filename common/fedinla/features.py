"""What this release can do that the first could not. `Sites.lacking` says which members of a study lack a feature.

A feature's name travels on the wire and is stored, so it never changes.
"""

# The plan may carry what default priors on a standardised design need, and the result is in format 2.
STANDARDISED_PRIORS = "standardised-priors"

# Sites check together that the total keeps their rules. A site accepts a study with this only if its policy says so.
TOTAL = "total"
# A study may go on with the sites that accept it.
AT_LEAST = "at-least"
# A site reads a request without its repeated values, and masks the entries of an answer at the widths asked for.
PIECES, WIDTHS = "pieces", "widths"

FEATURES = frozenset({PIECES, WIDTHS, STANDARDISED_PRIORS, AT_LEAST, TOTAL})
