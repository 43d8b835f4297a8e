"""Warnings about text columns that are probably not what the user meant them to be.

A model takes any text as a factor, so three common slips give a plausible but wrong table: one
level spelt in two ways, measurements that were read as text, and levels such as "low", "medium" and
"high" that were sorted alphabetically.
"""

import calendar
import collections
import functools
import numbers
import re
import unicodedata
from collections.abc import Hashable, Sequence

from lsmjax.engine.errors import listing, warn
from lsmjax.model.rows import Factor, Rows

# Doubled letters, such as "aa" or "aabb".
_GENOTYPE = re.compile(r"(?:([a-z])\1)+")
_NUMBER = re.compile(r"\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*")
# Such as "1,5" or "1,200.50".
_NUMBER_WITH_COMMA = re.compile(r"\s*[-+]?\d+(?:[ .,]\d{3})*,\d+(?:\.\d+)?\s*")
# Such as "12 kg", "<5" or "40%".
_NUMBER_WITH_UNIT = re.compile(r"\s*[<>~$€£]?\s*[-+]?\d[\d,.]*(?:\s*%|\s+[^\d\s]+|[a-zµ]{2,})?\s*")
# A number within longer text. A hyphen is a minus sign only at the start of a word.
_NUMBER_IN_TEXT = re.compile(r"((?:(?<![^\s(\[=])-)?\d+(?:\.\d+)?)")
_MISSING_MARKERS = frozenset(
    ["", "-", "--", ".", "?", "*", "na", "n/a", "n.a.", "#n/a", "nan", "null", "missing", "nd"]
)
# With fewer distinct numbers than this, text is taken for the codes of a factor.
_FEWEST_MEASUREMENTS = 8
# Fewer numbers are evidence enough if every other value is a marker of missing data.
_FEWEST_BESIDE_MARKERS = 3
# The subjects of a paired design, even with dropouts, have fewer levels a row than this.
_LEVELS_A_ROW = 0.7
_MOST_GROUPS_SHOWN = 5
_CALENDAR = (calendar.month_name, calendar.month_abbr, calendar.day_name, calendar.day_abbr)
# Words that have a natural order, which is not their alphabetical one.
_ORDERED_WORDS = (
    ("none", "very low", "low", "lo", "med", "medium", "mid", "middle", "moderate", "high", "hi",
     "very high"),
    ("l", "m", "h"),
    ("none", "mild", "moderate", "severe"),
    ("small", "medium", "large"),
    ("short", "medium", "long"),
    ("young", "middle", "old"),
    ("early", "mid", "middle", "late"),
    ("poor", "fair", "good", "very good", "excellent"),
    ("never", "rarely", "sometimes", "often", "always"),
    ("strongly disagree", "disagree", "neutral", "agree", "strongly agree"),
    ("baseline", "before", "pre", "during", "mid", "after", "post", "follow-up", "followup"),
    ("first", "second", "third", "fourth", "fifth"),
    ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x"),
    *(
        tuple(name.lower() for name in names if name)
        for names in _CALENDAR
    ),
)  # fmt: skip


def warn_of_lookalike_levels(rows: Rows) -> None:
    """Warn if a factor has observed levels that differ only by case or spaces."""
    for name, factor in rows.predictors.items():
        # The search of all the levels is cached, and nearly always finds nothing.
        if not isinstance(factor, Factor) or not _find_lookalikes(factor.levels):
            continue
        groups = _find_lookalikes(tuple(factor.levels[code] for code in factor.observed))
        if groups:
            examples = "; ".join(map(listing, groups[:_MOST_GROUPS_SHOWN]))
            warn(
                f"{name!r} has levels that differ only by case or spaces: "
                f"{examples}. They are kept apart. If they are one "
                "level, tidy the column, as with .str.strip().str.lower(), and refit."
            )


@functools.lru_cache(maxsize=256)
def _find_lookalikes(levels: tuple[Hashable, ...]) -> list[list[str]]:
    """Return each group of levels that are the same but for case, spaces or Unicode form."""
    spellings_by_word = collections.defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            word = "".join(unicodedata.normalize("NFKC", level).casefold().split())
            spellings_by_word[word].append(level)
    if len(spellings_by_word) == 1:
        ((word, spellings),) = spellings_by_word.items()
        # In the genotypes AA, Aa and aa, the case is the meaning.
        if _GENOTYPE.fullmatch(word) and all(len(spelling) == len(word) for spelling in spellings):
            return []
    return [spellings for spellings in spellings_by_word.values() if len(spellings) > 1]


def warn_of_numbers_as_text(name: str, factor: Factor, declared: bool) -> None:
    """Warn if a factor looks like measurements that were read as text.

    Args:
        name: The column's name.
        factor: The column, as the model read it.
        declared: Whether the user made it categorical. If so, numbers alone are no evidence, and
            it takes a value such as "n/a" among them to raise the warning.
    """
    seldom_repeats = len(factor.levels) > _LEVELS_A_ROW * len(factor.values)
    evidence = _evidence_of_measurements(factor.levels, declared, seldom_repeats)
    if evidence is not None:
        warn(
            f"{name!r} looks like numbers held as text ({evidence}), so the model takes it as a "
            f"factor of {len(factor.levels)} levels. Convert it, as with pd.to_numeric or "
            f"read_csv's decimal= and na_values=, and refit; or write C({name}) if it is a factor."
        )


@functools.lru_cache(maxsize=256)
def _evidence_of_measurements(
    levels: tuple[Hashable, ...], declared: bool, seldom_repeats: bool
) -> str | None:
    """Return a phrase that shows these levels to be measurements, or None if they seem not to be.

    Args:
        levels: The factor's levels.
        declared: Whether the user made the column categorical.
        seldom_repeats: Whether most rows have a level of their own.
    """
    texts = [str(level) for level in levels if isinstance(level, str | numbers.Real)]
    non_numbers = [text for text in texts if not _NUMBER.fullmatch(text)]
    if not non_numbers:
        looks_measured = seldom_repeats or any(float(text) % 1 for text in texts)
        if len(texts) >= _FEWEST_MEASUREMENTS and looks_measured and not declared:
            return f"such as {texts[-1]!r}"
        return None

    with_commas = [text for text in non_numbers if _NUMBER_WITH_COMMA.fullmatch(text)]
    words = [text for text in non_numbers if not _NUMBER_WITH_COMMA.fullmatch(text)]
    number_count = len(texts) - len(words)
    words_are_markers = all(text.strip().lower() in _MISSING_MARKERS for text in words)
    numbers_with_gaps = words_are_markers and number_count >= _FEWEST_BESIDE_MARKERS
    mostly_numbers = number_count >= max(_FEWEST_MEASUREMENTS, 9 * len(words))
    if numbers_with_gaps or mostly_numbers:
        return f"{(with_commas or words)[0]!r} is not a number"

    count_with_units = sum(1 for text in texts if _NUMBER_WITH_UNIT.fullmatch(text))
    if seldom_repeats and count_with_units >= max(_FEWEST_MEASUREMENTS, 0.8 * len(texts)):
        return f"{non_numbers[0]!r} is not a number"
    return None


def warn_of_alphabetical_order(name: str, levels: Sequence[object]) -> None:
    """Warn if a factor's levels are in alphabetical order and seem to have another, natural one.

    This is for contrasts that depend on the order, such as polynomial or consecutive ones.
    """
    texts = [level for level in levels if isinstance(level, str)]
    is_sorted_text = len(texts) == len(levels) and texts == sorted(texts)
    if not is_sorted_text:
        return
    natural_order = _sort_naturally(texts)
    if natural_order != texts:
        warn(
            f"The levels of {name!r} are sorted as text ({listing(texts)}), and these contrasts "
            f"depend on their order. To set it, pass at={{{name!r}: [{listing(natural_order)}]}}, "
            "or make the column a pd.Categorical with its categories in order, and refit."
        )


def _sort_naturally(texts: Sequence[str]) -> list[str]:
    """Sort by a known scale of words, or else so that "Week 2" comes before "Week 12"."""
    words = {text.strip().lower() for text in texts}
    for scale in _ORDERED_WORDS:
        if words <= set(scale):
            return sorted(texts, key=lambda text: scale.index(text.strip().lower()))
    return sorted(texts, key=_split_at_numbers)


def _split_at_numbers(text: str) -> list[str | float]:
    """Split "Week 12" into ["Week ", 12.0, ""], in which text and numbers alternate."""
    pieces: list[str | float] = list(_NUMBER_IN_TEXT.split(text))
    pieces[1::2] = map(float, pieces[1::2])
    return pieces
