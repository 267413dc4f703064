"""The names in the tables of [describe], which those who make them and those who show them share."""

TABLE1, TABLE1_WEIGHTED = "table1", "table1_weighted"
SURVIVAL, INCIDENCE, AT_RISK = "survival", "incidence", "at_risk"

KEYS = ("variable", "level", "statistic")
ROWS, ALL, SMD = "(rows)", "All", "smd"
NOISE = "_noise_sd"  # under [privacy], after a statistic's name
# A curve has the value of the row before at `start`, and its own at `time`.
CURVE_COLUMNS = ("group", "start", "time", "estimate", "sd", "lower", "upper")


def curves_of(name: str) -> str:
    return f"{name}_curves"
