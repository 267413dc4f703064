"""What the tables of site.toml share."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo

from fedinla.errors import InputError
from fedinla.wire.addresses import Address


class Section(BaseModel):
    """An unknown key is an error. No error quotes a value, which may be a credential."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)


def beside_file(path: Path, info: ValidationInfo) -> Path:
    """A relative path counts from the folder of the file that is being read, if there is one."""
    return info.context["folder"] / path.expanduser() if info.context else path


def _host_port(text: str) -> str:
    try:
        return str(Address.parse(text))
    except InputError:
        raise ValueError('Write HOST:PORT, such as "127.0.0.1:8470" or "mail.example.org:587"') from None


HostPort = Annotated[str, AfterValidator(_host_port)]
SitePath = Annotated[Path, AfterValidator(beside_file)]
