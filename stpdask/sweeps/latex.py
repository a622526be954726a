"""summary.tex: a booktabs table to `\\input`, which needs no other package."""

import re
import unicodedata

from stpdask.sweeps.ranking import Cell, Line, Table

_ESCAPES = {
    **{char: f"\\{char}" for char in "#$%&_{}"},
    # After the end of a row, these two would be read as its arguments.
    **{char: f"{{{char}}}" for char in "[*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "×": r"$\times$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
    "⊗": r"$\otimes$",
    "−": "$-$",
}
_KNOWN_TO_LATEX = "ßæÆœŒøØłŁı±°µ²³·–—‘’“”…"
_ACCENTS = {
    "\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u", "\u0307": ".",
    "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0327": "c",
}  # fmt: skip
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def escape(text: str) -> str:
    r"""Return LaTeX that prints this text, and does nothing else.

    >>> print(escape(r"50% of a_b \input{x}, λ=é"))
    50\% of a\_b \textbackslash{}input\{x\}, $\lambda$=\'{e}
    """
    words = " ".join(unicodedata.normalize("NFC", text).split())
    return re.sub(r"([-',])(?=\1)", r"\1{}", "".join(map(_character, words)))  # no ligatures, such as --


def _character(char: str) -> str:
    if char in _ESCAPES:
        return _ESCAPES[char]
    if " " <= char <= "~" or char in _KNOWN_TO_LATEX:
        return char
    if char in _GREEK:
        name = unicodedata.name(char).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.capitalize() if char.isupper() else name.lower()}$"
    parts = unicodedata.normalize("NFD", char)
    letter, accent = parts[0], parts[1:]
    if letter.isascii() and letter.isalpha() and accent in _ACCENTS:
        return f"\\{_ACCENTS[accent]}{{{letter}}}"
    code = f"(U+{ord(char):04X})"
    if not char.isprintable():
        return code
    # XeLaTeX and LuaLaTeX take any character. pdfLaTeX would stop at this one.
    return f"\\ifdefined\\Umathcode {char}\\else {code}\\fi{{}}"


def _cell(cell: Cell) -> str:
    text = escape(cell.text)
    if cell.best:
        text = f"\\textbf{{{text}}}"
    return f"{text}$^\\dagger$" if cell.partial else text


def _row(line: Line) -> str:
    cells = [escape(line.method), escape(line.setting), str(line.inputs), *map(_cell, line.cells)]
    return " & ".join(cells) + r" \\"


def summary_tex(table: Table) -> bytes:
    headings = ["method", "setting", "inputs", *table.headings]
    lines = [
        r"% Means over the inputs, with the best of each group in bold. Needs \usepackage{booktabs}.",
        f"\\begin{{tabular}}{{ll{'r' * (len(headings) - 2)}}}",
        r"\toprule",
        " & ".join(heading[0].upper() + heading[1:] for heading in headings) + r" \\",
    ]
    for group in table.groups:
        lines += [r"\midrule", *map(_row, group)]
    lines.append(r"\bottomrule")
    if any(cell.partial for group in table.groups for line in group for cell in line.cells):
        note = r"\footnotesize $^\dagger$ A mean over only some of the inputs."
        lines.append(f"\\multicolumn{{{len(headings)}}}{{l}}{{{note}}} \\\\")
    lines.append(r"\end{tabular}")
    return ("\n".join(lines) + "\n").encode()
