"""Read targets that a small English model hardly knows, from unpacked Debian packages."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from pathlib import Path

from transformers import AutoTokenizer

from reproduction.targets.corpus import Corpus, Examples

CODE = {"Go": "*.go", "Perl": "*.pm", "Tcl": "*.tcl", "Erlang": "*.erl", "Scheme": "*.scm"}
SAYINGS = {"Italian": "it", "Polish": "pl", "Czech": "cs", "Russian": "ru"}
FAR = (*CODE, *SAYINGS)
TUNING, PUBLISHED = ("Go", "Perl", "Italian"), ("Tcl", "Erlang", "Scheme", "Polish")
ROW_TOKENS, ROWS = 64, 3000
FILES, PASSAGE = 400, slice(2000, 6000)
"""Most files of code, and the characters that are read of each. The first ones hold a licence."""


@dataclass(frozen=True)
class FarCorpus(Corpus):
    """The usual kinds of text, with the target `name` as the only source."""

    name: str = ""

    def sources(self, with_junk: bool = True) -> dict[str, Examples]:
        return {self.name: self.examples(self.name, "train", ROWS)}

    def target(self, name: str, part: str, count: int, seed: int = 0) -> Examples:
        return self.examples(name, part, count, seed)

    def documents(self, kind: str) -> list[str]:
        if kind in SAYINGS:
            folder = self.data / "debian/usr/share/games/fortunes" / SAYINGS[kind]
            files = [index.with_suffix("") for index in sorted(folder.glob("*.dat"))]
            texts = (file.read_text("utf-8", "replace") for file in files)
            return list(dict.fromkeys(one + "\n" for text in texts for one in text.split("\n%\n")))
        if kind in CODE:
            files = sorted(filter(Path.is_file, (self.data / "debian").rglob(CODE[kind])))
            long = [file for file in files if file.stat().st_size > PASSAGE.stop]
            spread = long[:: max(len(long) // FILES, 1)][:FILES]
            return [file.read_text("utf-8", "replace")[PASSAGE] for file in spread]
        return super().documents(kind)


@cache
def far_corpus_for(data: str, model: str, name: str) -> Corpus:
    return FarCorpus(Path(data), AutoTokenizer.from_pretrained(model), 1, ROW_TOKENS - 1, name)
