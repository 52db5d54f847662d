"""How a column writes its numbers: found from its text, and used to read and to write them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

#: What programs and people put in a column of numbers for "missing", in lower case.
GAPS = ("", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "<na>", r"\n", "-", "--", ".", "?")
_SPACES = " \u00a0\u202f\u2009"
_GROUPING = f"{_SPACES}'\u2019"
_MINUS = "\u2212"
_CURRENCY = "[A-Z]{0,2}[$€£¥₹]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK"
#: Anything that could be a number, in any style.
_NUMBER = re.compile(
    rf"[-+({_MINUS}]?(?P<prefix>(?:{_CURRENCY})[{_SPACES}]?)?[-+({_MINUS}]?"
    rf"(?P<digits>[.,]?[0-9](?:[0-9.,{_GROUPING}]*[0-9])?\.?)(?P<exponent>[eE][-+]?[0-9]+)?"
    rf"(?P<suffix>[{_SPACES}]?(?:[%‰$€£°]|[^\W\d_])(?:[^\W\d_]|[/²³]){{0,7}})?\)?"
)
#: With fewer values than this, such as "2 doors" and "4 doors", they are meant as labels.
_FEWEST_QUANTITIES = 5
#: So many of a column's cells have at most its number of decimals. The rest may be the slips.
_USUAL = 0.98


def looks_like_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def _digits_pattern(decimal: str) -> str:
    groups = f"[{',' if decimal == '.' else '.'}{_GROUPING}]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{groups}[0-9]{{3}})+)"
    return rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"


def decimal_marks(texts: Sequence[str]) -> Counter[str]:
    """How many cells need ".", how many need ",", and how many change with the choice ("?")."""
    patterns = {mark: re.compile(_digits_pattern(mark)) for mark in ".,"}
    votes: Counter[str] = Counter()
    for found in filter(None, map(_NUMBER.fullmatch, texts)):
        fitting = [mark for mark in patterns if patterns[mark].fullmatch(found["digits"])]
        if fitting and re.search("[.,]", found["digits"]):
            votes[fitting[0] if len(fitting) == 1 else "?"] += 1
    return votes


@dataclass(frozen=True)
class Style:
    decimal: str = "."
    thousands: str = ""
    prefix: str = ""
    suffix: str = ""
    minus: str = "-"  # "(" for an accountant's brackets
    exponent: str = ""  # "e" or "E", if the numbers have one
    fewest: int = 0  # decimals. With an exponent, those of the mantissa.
    most: int = 0

    @classmethod
    def of_texts(cls, texts: Sequence[str], decimal: str) -> "Style":
        found = [match for text in texts if (match := _NUMBER.fullmatch(text))]
        if not found:
            return cls(decimal)
        digits = [match["digits"] for match in found]
        marks = re.sub(f"[0-9{decimal}]", "", "".join(digits))
        exponent = _commonest([(match["exponent"] or "")[:1] for match in found])
        is_quantity = len(set(digits)) >= _FEWEST_QUANTITIES
        style = cls(
            decimal,
            # One such cell alone is more likely a slip than the column's style.
            _commonest(marks) if len(marks) > 1 else "",
            _commonest([match["prefix"] or "" for match in found]),
            _commonest([match["suffix"] or "" for match in found]) if is_quantity else "",
            _commonest(re.findall(f"(?m)^[^0-9\n]*?([-({_MINUS}])", "\n".join(texts)) or "-"),
            exponent,
        )
        powers = [0 if exponent else int((match["exponent"] or "e0")[1:]) for match in found]
        written = [len(text.partition(decimal)[2]) for text in digits]
        return style.with_decimals(np.subtract(written, powers))

    @classmethod
    def of_values(cls, values: np.ndarray) -> "Style":
        """For numbers that are stored as such."""
        exact = [Decimal(str(value)).normalize() for value in values[np.isfinite(values)]]
        return cls().with_decimals([-int(value.as_tuple().exponent) for value in exact] or [0])

    def with_decimals(self, decimals: Any) -> "Style":
        ends = np.quantile(np.maximum(decimals, 0), [1 - _USUAL, _USUAL], method="nearest")
        return replace(self, fewest=int(ends[0]), most=int(ends[1]))

    def read(self, texts: Any) -> np.ndarray:
        """The numbers in an Arrow array of text, and NaN for all else."""
        for affix in filter(None, (self.prefix.strip(), self.suffix.strip())):
            pattern = f"[{_SPACES}]?{re.escape(affix)}[{_SPACES}]?"
            texts = pc.replace_substring_regex(texts, pattern, "", max_replacements=1)
        texts = pc.replace_substring(texts, _MINUS, "-")
        if self.minus == "(":
            texts = pc.replace_substring_regex(texts, r"^\((.*)\)$", r"-\1")
        number = f"^[-+]?{_digits_pattern(self.decimal)}(?:[eE][-+]?[0-9]+)?$"
        texts = pc.if_else(pc.match_substring_regex(texts, number), texts, None)
        values = _as_floats(texts, self.decimal)
        return np.where(np.isfinite(values), values, np.nan)

    def round(self, value: float) -> float:
        return float(f"{value:.{self.most}e}") if self.exponent else round(value, self.most) + 0.0

    def write(self, value: float) -> str:
        """With all of its digits, so round it first."""
        if self.exponent:
            digits = np.format_float_scientific(abs(value), min_digits=self.fewest)
            digits = digits.replace(".e", "e").replace("e", self.exponent)
        else:
            whole, _, rest = np.format_float_positional(abs(value), trim="-").partition(".")
            digits = f"{int(whole):,}.{rest.ljust(self.fewest, '0')}".rstrip(".")
        digits = digits.translate({ord(","): self.thousands, ord("."): self.decimal})
        text = f"{self.prefix}{digits}{self.suffix}"
        if value >= 0:
            return text
        return f"({text})" if self.minus == "(" else f"{self.minus}{text}"


def _as_floats(texts: Any, decimal: str) -> np.ndarray:
    if decimal == ",":
        texts = pc.replace_substring(pc.replace_substring(texts, ".", ""), ",", ".")
    try:
        values = texts.cast(pa.float64())
    except pa.ArrowInvalid:  # Most columns have no marks between thousands, and skip this pass.
        values = pc.replace_substring_regex(texts, f"[,{_GROUPING}]", "").cast(pa.float64())
    return values.to_numpy(zero_copy_only=False)


def _commonest(items: Sequence[str]) -> str:
    return Counter(items).most_common(1)[0][0]
