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
        command = name.capitalize() if char.isupper() else name.lower()
        return f"$\\{command}$"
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
    if cell.partial:
        text += r"$^\dagger$"
    return text


def summary_tex(table: Table) -> bytes:
    """Return the table as LaTeX. A page is narrow, so a column that is the same in every row is left out."""
    has_settings = any(line.setting for line in table.lines)
    has_counts = len({line.inputs for line in table.lines}) > 1
    words = ["Method"]
    if has_settings:
        words.append("Setting")
    numbers = table.headings
    if has_counts:
        numbers = ["Inputs", *numbers]

    def across(text: str) -> str:
        return f"\\multicolumn{{{len(words) + len(numbers)}}}{{l}}{{{text}}} \\\\"

    def row(line: Line) -> str:
        method = escape(line.method)
        if line.misses:
            method += r"$^\ddagger$"
        cells = [method]
        if has_settings:
            cells.append(escape(line.setting))
        if has_counts:
            cells.append(str(line.inputs))
        return " & ".join([*cells, *map(_cell, line.cells)]) + r" \\"

    lines = [
        r"% Means over the inputs, with the best of each group in bold. Needs \usepackage{booktabs}.",
        f"\\begin{{tabular}}{{{'l' * len(words)}{'r' * len(numbers)}}}",
        r"\toprule",
        " & ".join(heading[0].upper() + heading[1:] for heading in (*words, *numbers)) + r" \\",
    ]
    for title, members in table.groups:
        lines.append(r"\midrule")
        if title:
            lines.append(across(f"\\emph{{{escape(title)}}}"))
        lines += map(row, members)
    lines.append(r"\bottomrule")
    if any(cell.partial for line in table.lines for cell in line.cells):
        lines.append(across(r"\footnotesize $^\dagger$ A mean over only some of the inputs."))
    if any(line.misses for line in table.lines):
        lines.append(across(r"\footnotesize $^\ddagger$ Misses its target."))
    lines.append(r"\end{tabular}")
    return ("\n".join(lines) + "\n").encode()
