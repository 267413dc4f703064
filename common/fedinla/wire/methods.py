"""The inference methods that can run between organisations."""

from fedinla.errors import InputError, suggest

METHODS = ("exact", "consensus", "recursive")


def check_method(method: str) -> str:
    if method == "pooled":
        raise InputError(
            "The pooled method needs every row in one place, and rows never leave a site. The exact method gives the "
            "same posterior; to compare, run `fedinla fit --method pooled` where all the files are."
        )
    if method not in METHODS:
        raise InputError(f"There is no method {method[:40]!r}.{suggest(method, METHODS)} Use {', '.join(METHODS)}.")
    return method
