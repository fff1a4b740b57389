"""Where an end's node is, if its devices stand at another host."""

import ipaddress
import re
from dataclasses import dataclass
from typing import Any, Self

from pydantic import Field, model_validator

from drivers.settings import Duration, Settings

LOOPBACK = "127.0.0.1"
_ADDRESS = re.compile(r"(?:tcp://)?(\[[0-9a-f:.]+\]|[a-z0-9][a-z0-9._-]*|\*):([0-9]{1,5})")


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        match = _ADDRESS.fullmatch(text.strip().lower())
        if match is None or int(match[2]) > 65535:
            raise ValueError(f'{text!r} is not an address such as "tcp://{LOOPBACK}:5555"')
        # No resolver is trusted to keep this name on the host.
        return cls(LOOPBACK if match[1] == "localhost" else match[1], int(match[2]))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host.strip("[]")).is_loopback
        except ValueError:
            return False

    @property
    def is_ipv6(self) -> bool:
        return self.host.startswith("[")

    def __str__(self) -> str:
        return f"tcp://{self.host}:{self.port}"


class NodeSettings(Settings):
    """The `hil node` that serves this end's devices: `[tx.node]`, or just its address."""

    address: str
    """Such as `tcp://192.0.2.7:5555`. Any but a loopback address needs both keys."""
    secret_key: str | None = None
    """The controller's `.key_secret` file from `hil keys`, relative to the bench file."""
    node_key: str | None = None
    """The node's public `.key` file, relative to the bench file."""
    timeout: Duration = Field(default=10.0, ge=0.1, le=3600)
    """How long each attempt to connect waits for the node."""

    @property
    def endpoint(self) -> Address:
        return Address.parse(self.address)

    @model_validator(mode="before")
    @classmethod
    def _address_alone(cls, table: Any) -> Any:
        return {"address": table} if isinstance(table, str) else table

    @model_validator(mode="after")
    def _only_loopback_goes_without_keys(self) -> Self:
        endpoint = self.endpoint
        if endpoint.port == 0 or endpoint.host in ("*", "0.0.0.0", "[::]"):
            raise ValueError(f"{endpoint} does not name one host and port")
        if (self.secret_key is None) != (self.node_key is None):
            raise ValueError("secret_key and node_key go together; give both")
        if self.secret_key is None and not endpoint.is_loopback:
            raise ValueError(
                f"{endpoint} is not a loopback address, so it needs secret_key and node_key; "
                "`hil keys` makes them"
            )
        return self
