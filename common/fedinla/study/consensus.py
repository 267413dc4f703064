"""The study's choices for the consensus method."""

from pydantic import BaseModel, ConfigDict


class ConsensusOptions(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)
