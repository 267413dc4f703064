"""The audit log in plain words."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

from fedinla.errors import InputError
from fedinla.wording import counted, printable
from fedinla_client.audit.events import (
    Answered,
    Asked,
    Charged,
    Checked,
    Closed,
    Decided,
    Event,
    Held,
    Proposed,
    Repaired,
    Stopped,
    Withdrawn,
)
from fedinla_client.audit.log import AuditLog, Link
from fedinla_client.audit.wording import listed


def narrate(path: Path, earlier_head: str = "", check_complete: Callable[[], None] = lambda: None) -> Iterator[str]:
    """A line for each entry as it is verified, and then the chain's head. The arguments are those of `verified`."""
    count, head = 0, ""
    for link in verified(path, earlier_head, check_complete):
        count, (head, entry) = count + 1, link
        study = f"study {entry.study}: " if entry.study else ""
        yield printable(f"{entry.time:%Y-%m-%d %H:%M:%S} UTC  {study}{in_words(entry.event)}")
    yield f"The chain is intact over {counted(count, 'line')}. Its head is {head}." if count else "Nothing is logged."


def verified(path: Path, earlier_head: str, check_complete: Callable[[], None]) -> Iterator[Link]:
    """Each entry. The log is whole only if this ends without an `InputError`.

    The chain alone cannot show that its end was cut off or that it was rewritten whole. `earlier_head`, a head noted at
    an earlier audit and kept elsewhere, can: it must still be in the chain. `check_complete` raises if other
    evidence shows it.
    """
    sought = earlier_head.strip().lower()
    for link in AuditLog(path).links():
        sought = "" if link.hash == sought else sought
        yield link
    if sought:
        raise InputError(f"The head {earlier_head} is not in {path}: the log was cut short, rewritten or replaced.")
    check_complete()


def in_words(event: Event) -> str:
    match event:
        case Proposed():
            return (
                f"{event.analyst} proposed `{event.formula}` by the {event.method} method on data set {event.dataset}. "
                f"Columns: {', '.join(event.columns)}. Sites: {', '.join(event.sites)}. "
                f"Secure aggregation: {'on' if event.secure_aggregation else 'off'}. Hash {event.digest[:12]}."
            )
        case Held():
            told = f"The analyst was told: {event.remedy}" if event.remedy else ""
            return " ".join(["Waits for the steward.", *event.reasons, told]).strip()
        case Decided():
            who = f", {event.who}" if event.who else ""
            return f"{'Approved' if event.approved else 'Refused'} by the {event.by}{who}. {event.reason}".strip()
        case Withdrawn():
            return f"Withdrawn by the steward, {event.who}."
        case Closed():
            return f"Closed as {event.state}."
        case Asked():
            points = f", at {counted(event.points, 'point')}" if event.points else ""
            points += "".join(
                f"; {name} from {each.low:.3g} to {each.high:.3g}"
                for name, each in event.arguments.items()
                if each.values
            )
            return f"Asked '{event.question}' ({event.meaning.rstrip('.')}){points}. Request {event.digest[:12]}."
        case Answered():
            return _answer(event)
        case Checked():
            return f"Found that the total over {listed(event.sites)} keeps the rules on rows."
        case Charged():
            return _charge(event)
        case Stopped():
            return f"Sent an error: {event.message}"
        case Repaired():
            return f"A write was interrupted after {counted(event.size, 'byte')}. Nothing had been sent for it."


def _charge(event: Charged) -> str:
    charge = event.charge
    made = f"{charge.released} of " * (not charge.is_open) + counted(len(charge.costs), "noisy release")
    left = "" if event.epsilon_left is None else f" A further study could take ε = {event.epsilon_left:g}."
    return f"{'Reserved' if charge.is_open else 'Spent'} ρ = {charge.rho:.4g} of {charge.dataset}, for {made}.{left}"


def _answer(event: Answered) -> str:
    numbers = sum(math.prod(shape) for shape in event.shapes.values())
    shapes = "; ".join(f"{name} {'×'.join(map(str, shape)) or 1}" for name, shape in event.shapes.items())
    labels = "".join(f" Labels of {name}, NOT masked: {listed(sent)}." for name, sent in event.labels.items() if sent)
    return (
        f"Answered '{event.question}' (request {event.request[:12]}) with {counted(numbers, 'number')}"
        f"{f' ({shapes})' if shapes else ''}, {'masked' if event.masked else 'NOT masked'}: "
        f"{counted(event.size, 'byte')}, SHA-256 {event.digest[:12]}.{labels}"
    )
