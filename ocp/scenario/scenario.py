"""A scenario once it has been read: its subject, its procedures and its study."""

from dataclasses import dataclass

from .schema import Reference
from .studies import Study
from .subject import Subject


@dataclass(frozen=True)
class Scenario:
    subject: Subject
    procedures: tuple[str, ...]
    study: Study
    content: str  # all that decides the results, whatever the file's form
    reference: Reference | None = None
    starts: int | None = None
