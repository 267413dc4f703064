"""What the tables of site.toml share."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo


class Section(BaseModel):
    """An unknown key is an error. No error quotes a value, which may be a credential."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)


def beside_file(path: Path, info: ValidationInfo) -> Path:
    """A relative path counts from the folder of the file that is being read, if there is one."""
    return info.context["folder"] / path.expanduser() if info.context else path


SitePath = Annotated[Path, AfterValidator(beside_file)]
