"""Warnings that many nodes give alike, each made into one."""

import re
from dataclasses import dataclass, field

from sensemble.protocol.machine import Note

_MOST_GROUPS = 200
_MOST_NAMED = 12
_FILE = r"^[/~.].*?(?=: )|[^\s'\"`]*(?:[^\W\d]\.[^\W\d]|\w\.[^\W\d]\w|\w/[\w.-]+[/.]\w)[^\s:;,]*"
_FIGURE = r"[-+−]?(?<![^\W\d])(?<!\d)\d+(?:[,.:T-]\d+)*(?:e[-+]?\d+)?"
_VARYING = re.compile(f"{_FILE}|{_FIGURE}")


@dataclass
class Alike:
    """One warning, as each node worded it. The run's own warnings are under the name ""."""

    shape: str
    texts: dict[str, str]

    def __str__(self) -> str:
        names = sorted(self.texts, key=_natural)
        text = self.texts[names[0]]
        if len(names) == 1:
            return f"node {names[0]}: {text}" if names[0] else text
        more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
        example = f" (as at {names[0]})" * (len(set(self.texts.values())) > 1)
        return f"nodes {', '.join(names[:_MOST_NAMED])}{more}{example}: {text}"


@dataclass
class Warnings:
    """In order. Of very many, the earliest and the latest are kept."""

    groups: list[Alike] = field(default_factory=list)
    left_out: int = 0

    def add(self, note: Note) -> None:
        node = note.node or ""
        shape = _shape(note.text, node)
        for group in self.groups if node else ():
            if group.shape == shape and group.texts.setdefault(node, note.text) == note.text:
                return
        self.groups.append(Alike(shape, {node: note.text}))
        if len(self.groups) > _MOST_GROUPS:
            del self.groups[_MOST_GROUPS // 2]
            self.left_out += 1

    def texts(self) -> list[str]:
        texts = [str(group) for group in self.groups]
        if self.left_out:
            texts.insert(_MOST_GROUPS // 2, f"{self.left_out:,} further warnings are not listed")
        return texts

    def of(self, node: str) -> list[str]:
        return [group.texts[node] for group in self.groups if node in group.texts]


def _shape(text: str, node: str) -> str:
    """What is left without figures and file names."""
    return _VARYING.sub("#", text) if node else ""


def _natural(name: str) -> list[str]:
    """n2 before n10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]
