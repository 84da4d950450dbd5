"""Ports, and the equations that connecting them gives."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from casadi import SX

from titrant.core.errors import ModelError, UnknownNameError, quoted, suggestion
from titrant.core.quantities import Source


class Component(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def ports(self) -> list[Port]: ...


@dataclass(frozen=True, eq=False)
class Port:
    """Where a component meets others. `port["name"]` is one of its variables."""

    name: str
    owner: Component
    source: Source
    potential: dict[str, SX]
    flow: dict[str, SX]
    carried: dict[str, SX]

    def __getitem__(self, name: str) -> SX:
        members = self.potential | self.flow | self.carried
        if name not in members:
            raise UnknownNameError(
                f"The port '{self}' has no '{name}'. {suggestion(name, members)}"
            )
        return members[name]

    def __str__(self) -> str:
        return f"{self.owner.name}.{self.name}"


def check_connectable(ports: list[Port]) -> None:
    first = ports[0]
    for port in ports[1:]:
        for kind in ("potential", "flow", "carried"):
            ours, theirs = getattr(first, kind), getattr(port, kind)
            if set(ours) != set(theirs):
                raise ModelError(
                    f"The ports '{first}' and '{port}' do not fit: their {kind} variables are "
                    f"{quoted(ours) or 'none'} and {quoted(theirs) or 'none'}."
                )
    if first.carried and len(ports) > 2:
        raise ModelError(
            f"The ports {quoted(map(str, ports))} carry {quoted(first.carried)}, so they join only "
            "in pairs. Put a mixer or a splitter between them."
        )


def junction_equations(ports: list[Port], parent: Component) -> Iterator[tuple[SX, SX]]:
    """Potentials are equal and flows balance. A flow is positive into the port's owner."""
    first = ports[0]
    for name in first.potential | first.carried:
        for port in ports[1:]:
            yield port[name], first[name]
    for name in first.flow:
        # Seen from inside, the parent's own port supplies the junction.
        inflows = [-port[name] if port in parent.ports else port[name] for port in ports]
        yield sum(inflows[1:], inflows[0]), SX(0)
