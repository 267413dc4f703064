"""What of an error may leave the site."""

import re

from fedinla.errors import FedinlaError
from fedinla.tables.settings import SUFFIX, data_stem
from fedinla_client.site.config import SiteConfig


def outgoing(error: Exception, config: SiteConfig) -> FedinlaError:
    """Its message has the study's words and ours. The site's own words, such as its files' names, go to the detail."""
    if not isinstance(error, FedinlaError):
        # The text of an unforeseen error may quote a row, so only its kind leaves.
        kind = error.strerror if isinstance(error, OSError) and error.strerror else type(error).__name__
        return FedinlaError(f"It failed with '{kind}'. The site's own log has the details.")
    message, files = error.message, []
    for path in () if config.names_files else filter(None, (config.data_set(name).file for name in config.data)):
        name = re.escape(path.name)
        shorter = re.sub(rf"^(Site '[^']*')(?: \({name}\)|, {name}):", r"\1:", message)
        files += [f"The file is {path.name}."] if shorter != message else []
        message = re.sub(rf"(?<!\S){re.escape(data_stem(path) + SUFFIX)}", f"NAME{SUFFIX}", shorter)
    return type(error)(message, " ".join([error.detail, *files]).strip())
