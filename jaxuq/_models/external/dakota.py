"""Dakota's parameters and results files."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxuq._core.errors import listing
from jaxuq._models.external.readers import Reader, numbers_in, read_text
from jaxuq._models.identity import digest
from jaxuq._models.outcome import FailedRun

VALUE, WITH_GRADIENT = 1, 3
"""The entries of Dakota's active set vector that ask for a value, or a value and a gradient."""


class Parameters(NamedTuple):
    """A parameters file, to be filled in like a template. Derivatives are in the inputs alone."""

    design: Sequence[str]
    inputs: Sequence[str]
    outputs: Sequence[str]
    request: int
    aprepro: bool
    integers: Sequence[str]

    @property
    def names(self) -> set[str]:
        """The names of the variables that the file holds."""
        return {*self.design, *self.inputs}

    def fill(self, values: Mapping[str, float]) -> str:
        """The text of the file for these values of the variables."""
        for name in (name for name in self.integers if values[name] % 1):
            raise FailedRun(f"{name!r} is one of `integers`, but its value is {values[name]}")
        variables = [
            (name, format(values[name], ".0f" if name in self.integers else ".16e"))
            for name in (*self.design, *self.inputs)
        ]
        functions = [(f"ASV_{i}:{name}", self.request) for i, name in enumerate(self.outputs, 1)]
        derivatives = [(f"DVV_{i}:{n}", len(self.design) + i) for i, n in enumerate(self.inputs, 1)]
        entries: list[tuple[str, Any]] = []
        for titles, rows in (
            (("variables", "DAKOTA_VARS"), variables),
            (("functions", "DAKOTA_FNS"), functions),
            (("derivative_variables", "DAKOTA_DER_VARS"), derivatives),
            (("analysis_components", "DAKOTA_AN_COMPS"), []),
        ):
            entries += [(titles[self.aprepro], len(rows)), *rows]
        # No counter is shared between processes, so the number comes from the point.
        number = int(digest(str(entries)), 16) % (2**31 - 1) + 1
        entries.append((("eval_id", "DAKOTA_EVAL_ID")[self.aprepro], number))
        if self.aprepro:
            return "".join(f"{'':20}{{ {tag:<15} = {value:>23} }}\n" for tag, value in entries)
        return "".join(f"{value:>43} {tag}\n" for tag, value in entries)


class Results(Reader):
    """Reads the values in a results file, or the gradients in its brackets. It skips Hessians."""

    outputs: tuple[str, ...] = eqx.field(static=True)
    n_inputs: int = eqx.field(static=True)
    n_design: int = eqx.field(static=True)
    gradients: bool = eqx.field(static=True)

    def _read(self, directory: Path) -> Any:
        text = read_text(directory, self.file)
        words = {word.lower() for word in text.split() if word not in self.outputs}
        if text.lstrip().lower().startswith("fail") or "fail" in words:
            raise FailedRun(f"the driver reports {' '.join(text.split())[:200]!r}")
        text = re.sub(r"\[\s*\[.*?\]\s*\]", " ", text, flags=re.DOTALL)
        head, *brackets = re.split(r"(?<![^\s\]])\[", text)
        found = self._gradient_rows(brackets) if self.gradients else self._values(head)
        return found[0] if len(self.outputs) == 1 else found

    def _values(self, text: str) -> list[float]:
        values: list[float] = []
        labels: dict[str, int] = {}
        for word in text.split():
            if values and word in self.outputs and len(values) - 1 not in labels.values():
                labels[word] = len(values) - 1
            elif re.match(r"[+-]?(nan|inf|infinity)$", word, re.I):
                values.append(np.nan)
            elif re.match(r"[-+.\d*]", word) or not values:
                values += numbers_in(word)
            else:
                labels[word] = len(values) - 1
        if len(values) != len(self.outputs):
            raise FailedRun(f"there are {len(values)} values for {listing(self.outputs)}")
        if any(labels.get(name, i) != i for i, name in enumerate(self.outputs)):
            raise FailedRun(f"the labels come in the order {listing(list(labels))}")
        return values

    def _gradient_rows(self, brackets: list[str]) -> list[list[float]]:
        if len(brackets) != len(self.outputs) or not all("]" in text for text in brackets):
            raise FailedRun(f"there is not one gradient for each of {listing(self.outputs)}")
        rows = [numbers_in(text.partition("]")[0]) for text in brackets]
        # Many drivers ignore the request, and give the design's derivatives too.
        if any(len(row) not in (self.n_inputs, self.n_design + self.n_inputs) for row in rows):
            raise FailedRun(f"a gradient does not have {self.n_inputs} entries")
        return [row[-self.n_inputs :] for row in rows]
