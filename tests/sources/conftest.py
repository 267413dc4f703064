from tests.commands.conftest import folder, run
from tests.postgres import postgres

__all__ = ["folder", "postgres", "run"]
