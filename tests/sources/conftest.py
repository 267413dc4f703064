from tests.commands.conftest import folder, run

__all__ = ["folder", "run"]
