"""The result of a comparison, as text and as one self-contained page."""

import html
from dataclasses import dataclass, field
from importlib import resources
from os import PathLike
from typing import Any

import numpy as np

from ...inference.results import Reference, aligned, replacing, rounded
from .equivalence import AGREES, MARGINS, Check, Quantity
from .runs import FilterRuns
from .symbols import BitErrors


def _why(check: Check) -> str:
    if check.verdict == AGREES:
        return ""
    worst = f", worst step {check.worst:.2f}" * (check.worst > 2 * check.value)
    return (
        f"See {check.quantity}: {check.statistic} {check.value:.2f} ({check.bound:.2f}){worst}, "
        f"margin {check.margin}."
    )


@dataclass(repr=False)
class Report:
    """The result of `Comparison.run`. It prints as a table, and displays in Jupyter.

    Attributes:
        verdict: "agrees", "disagrees" or "inconclusive".
        reason: One sentence on why.
        checks: Every statistic, with its bound and its margin.
        title: The model's name, which heads the page.
        reference: What the method was judged by; it has `to_arviz`.
        notes: Further sentences for the table and the page.
        method: The name of the method that was judged.
        bit_errors: By `data_symbol` site, the expected numbers of wrong bits.
        shrunk: The settings that `compare` replaced to make the check feasible.
        beside: The report on `best`, by the same reference, if `compare` was given no method.
        truth: By site, if `compare` simulated the burst. The figures show it, and no verdict uses it.
        parts: The verdict on the "symbols" and that on the "other unknowns", apart. A model without
            a `data_symbol` has only "unknowns". It is empty if nothing could be judged.
    """

    verdict: str
    reason: str
    checks: list[Check]
    title: str
    reference: Reference
    _quantities: list[Quantity]
    _runs: FilterRuns
    notes: list[str] = field(default_factory=list)
    _constellations: tuple[np.ndarray, np.ndarray] | None = None
    _units: dict[str, str] = field(default_factory=dict)
    method: str = "smc"
    bit_errors: dict[str, BitErrors] = field(default_factory=dict)
    shrunk: dict[str, Any] = field(default_factory=dict)
    beside: "Report | None" = None
    _parts: dict[str, Check] = field(default_factory=dict)
    truth: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def parts(self) -> dict[str, str]:
        return {name: check.verdict for name, check in self._parts.items()}

    def _all(self) -> list["Report"]:
        return [self] + [self.beside] * (self.beside is not None)  # pyright: ignore[reportReturnType]

    def _rows(self) -> dict[str, dict[str, Check]]:
        rows: dict[str, dict[str, Check]] = {}
        for check in self.checks:
            rows.setdefault(check.quantity, {})[check.statistic] = check
        return rows

    def _facts(self) -> dict[str, str]:
        """Of this method alone."""
        runs, parts = self._runs, [self._runs.note]
        facts = {}
        if runs.count and not runs.random:
            parts.append(f"one run, of {runs.seconds[0][0]:.1f} s with compilation")
            facts["log-evidence"] = f"{runs.log_evidences[0]:.2f}"
        elif len(runs.seconds) > 1:
            filtering, smoothing = np.median(runs.seconds[1:], axis=0)
            parts.append(
                f"{runs.count} runs; a run takes {filtering:.2f} s, smoothing {smoothing:.2f} s, "
                f"the first with compilation {sum(runs.seconds[0]):.0f} s"
            )
            # An extended Kalman filter, for one, gives no evidence.
            if not np.isnan(runs.log_evidences).all():
                error = np.std(runs.log_evidences, ddof=1) / np.sqrt(runs.count)
                facts["log-evidence"] = f"{np.mean(runs.log_evidences):.2f} ± {error:.2f}"
        for site, errors in self.bit_errors.items():
            facts["bit errors" + f" of {site}" * (len(self.bit_errors) > 1)] = (
                f"{errors.method:.3g} expected in {errors.bits} bits, "
                f"{errors.method - errors.reference:.2g} more than the reference's decisions make; "
                f"the method itself expects {errors.claimed:.3g}"
            )
        is_unnamed = not runs.note.startswith(self.method)
        return {"method": "; ".join(filter(None, [self.method * is_unnamed, *parts]))} | facts

    def _true_columns(self) -> dict[str, np.ndarray]:
        """By the label of a continuous quantity, (1, elements)."""
        found = {}
        for each in self._quantities:
            true, draws = self.truth.get(each.site), self.reference.modes[0].draws[each.site]
            if (
                each.variable.outcomes is None
                and true is not None
                and true.shape == draws.shape[2:]
            ):
                found[each.label] = each.columns(
                    (true[-1] if each.last and each.steps else true)[None]
                )
        return found

    def _shared_facts(self) -> dict[str, str]:
        reference, count = self.reference, len(self.reference.modes)
        made = (
            f"{reference.method}; {count} mode{'s' * (count != 1)}; "
            f"{reference.seconds:.0f} s with compilation"
        )
        facts, true = (
            {"model": self.title, "reference": made if count else "none"},
            self._true_columns(),
        )
        scalars = {  # by site, as each is compared twice
            x.site: f"{x.site} {rounded(true[x.label][0, 0], sd := x.pooled.std())} "
            f"(reference {rounded(x.pooled.mean(), sd)} ± {sd:.2g})"
            for x in self._quantities
            if x.label in true and x.variable.static and x.pooled.shape[1] == 1
        }
        return facts | ({"truth": "; ".join(scalars.values())} if scalars else {})

    def _findings(self) -> list[tuple[str, str, str]]:
        """For each line on this method: what it is about, the verdict, and why."""
        lines = [(f"{self.method}, {n}", x.verdict, _why(x)) for n, x in self._parts.items()]
        return lines or [(self.method, self.verdict, self.reason)]

    def _warning(self) -> list[str]:
        doubt = self._runs.doubt
        return [f"{self.method} {doubt}"] if doubt else []

    def _summary(self) -> list[str]:
        lines = [f"{about}: {verdict}. {why}".rstrip() for about, verdict, why in self._findings()]
        return lines + self._warning()

    def _section(self) -> str:
        def cell(check: Check | None) -> str:
            return (
                ""
                if check is None
                else f"{check.value:.2f} ({check.bound:.2f}){' ' if check.verdict == AGREES else '*'}"
            )

        table = [["difference (upper bound)", *MARGINS], ["margin", *map(str, MARGINS.values())]]
        table += [
            [label, *(cell(row.get(name)) for name in MARGINS)]
            for label, row in self._rows().items()
        ]
        lines = [f"{name}: {text}" for name, text in self._facts().items()]
        return "\n".join([*lines, *[aligned(table)] * bool(self.checks)])

    def __str__(self) -> str:
        head = [f"{name}: {text}" for name, text in self._shared_facts().items()]
        parts = ["\n".join(head + self.notes), *(each._section() for each in self._all())]
        if self.beside:
            parts.append("\n".join(self.beside._summary()))
        # The method that decides comes last.
        own = self._summary() if self._parts else self._warning()
        return "\n\n".join([*parts, "\n".join([*own, f"{self.verdict}: {self.reason}"])])

    def __repr__(self) -> str:
        return f"Report(verdict={self.verdict!r}, reason={self.reason!r})"

    def _body(self) -> str:
        # Imported late: Matplotlib takes a second, and a verdict alone does not need it.
        import jinja2

        from .figures import figures

        source = (
            resources.files(__package__ or "").joinpath("report.html").read_text(encoding="utf-8")
        )
        context: dict[str, Any] = {
            "report": self,
            "reports": self._all(),
            "margins": MARGINS,
            "modes": list(zip(self.reference.weights, self.reference.modes, strict=False)),
            "figures": figures(
                self.reference,
                self._quantities,
                {each.method: each._runs for each in self._all()},
                self._constellations,
                self._units,
                self._true_columns(),
            ),
        }
        return jinja2.Environment(autoescape=True).from_string(source).render(context)

    def _repr_html_(self) -> str:
        return self._body()

    def to_html(self) -> str:
        """The whole page, with its figures inside."""
        head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        head += f"<title>{html.escape(self.title)}</title>"
        return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{self._body()}\n</body></html>\n'

    def save(self, path: str | PathLike[str]) -> None:
        """Writes `to_html()`."""
        with replacing(path) as temporary:
            temporary.write_text(self.to_html(), encoding="utf-8")
