"""Compact letter displays: two rows share a letter exactly when they do not differ.

Take the rows as a graph's nodes, with an edge between each pair that does not differ. Each letter
marks a *clique* of that graph, which is a set of rows of which no two differ. Together the cliques
must cover every node and edge. The smallest such cover is NP-hard to find. So cliques are grown
greedily, which takes polynomial time, and redundant ones are then dropped.
"""

import functools
import string
import unicodedata
from collections.abc import Sequence

import numpy as np

from lsmjax.engine.errors import LsmjaxError, listing

# The first and last code points of the letters that follow a-z and A-Z: Greek, Cyrillic, accented
# Latin, the CJK ideographs and the Hangul syllables.
_FURTHER_LETTER_RANGES = (
    (0x3B1, 0x3C9),
    (0x430, 0x44F),
    (0xC0, 0x17E),
    (0x4E00, 0x9FA5),
    (0xAC00, 0xD7A3),
)
# These look like other letters, so a reader would take two groups for one.
_GREEK_LOOKALIKES = (0x3B9, 0x3BA, 0x3BD, 0x3BF, 0x3C1, 0x3C5)
_CYRILLIC_LOOKALIKES = (0x430, 0x435, 0x43A, 0x43E, 0x440, 0x441, 0x443, 0x444, 0x445)
_LOOKALIKES = (*_GREEK_LOOKALIKES, *_CYRILLIC_LOOKALIKES, 0x110, 0x138)


def compact_letters(different: np.ndarray, symbols: Sequence[str] | None = None) -> list[str]:
    """Return the letters of each of k rows. The first letter goes to the first row.

    Args:
        different: Booleans of shape (k, k), which are true for each pair of rows that differs.
        symbols: The letters to give out, in order. By default a-z, A-Z and then other alphabets.

    Raises:
        LsmjaxError: If there are too few symbols, or they are not distinct.
    """
    are_alike = ~np.asarray(different, bool)
    are_alike &= are_alike.T
    np.fill_diagonal(are_alike, True)
    if not len(are_alike):
        return []
    cliques = _drop_redundant_cliques(_cover_with_cliques(are_alike))
    # Sort the cliques by their first rows, then by their second rows, and so on.
    cliques = cliques[np.lexsort(~cliques.T[::-1])]
    clique_letters = np.array(_first_symbols(len(cliques), symbols), object)
    return ["".join(clique_letters[holds_row]) for holds_row in cliques.T]


def _cover_with_cliques(are_alike: np.ndarray) -> np.ndarray:
    """Find maximal cliques that hold every row, and every pair of rows that are alike.

    For speed, a set of rows is a Python integer, whose bit i is 1 if row i is in the set.

    Returns:
        The members of each clique, as Booleans of shape (cliques, k).
    """
    row_count = len(are_alike)
    neighbours = [_as_bit_set(alike) & ~(1 << row) for row, alike in enumerate(are_alike)]
    # For each row, the rows that are like it but share no clique with it yet, itself included.
    uncovered = [_as_bit_set(alike) for alike in are_alike]
    cliques = []
    for first_row in range(row_count):
        while uncovered[first_row]:
            members = [first_row]
            member_bits = 1 << first_row
            candidates = neighbours[first_row]
            uncovered_by_members = uncovered[first_row]
            while candidates:
                # Prefer a row that has a pair left to cover with the first, then with any member.
                preferred = (
                    candidates & uncovered[first_row]
                    or candidates & uncovered_by_members
                    or candidates
                )
                lowest_bit = preferred & -preferred
                row = lowest_bit.bit_length() - 1
                members.append(row)
                member_bits |= lowest_bit
                candidates &= neighbours[row]
                uncovered_by_members |= uncovered[row]
            for row in members:
                uncovered[row] &= ~member_bits
            cliques.append(np.bincount(members, minlength=row_count) > 0)
    return np.array(cliques)


def _as_bit_set(mask: np.ndarray) -> int:
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def _drop_redundant_cliques(cliques: np.ndarray) -> np.ndarray:
    """Drop each clique whose pairs of rows all share another clique, trying the smallest first."""
    # Floats make the product quick.
    indicators = cliques.astype(np.float32)
    shared_counts = indicators.T @ indicators
    is_kept = np.ones(len(cliques), bool)
    for clique in np.argsort(cliques.sum(axis=1), kind="stable"):
        pairs = np.ix_(cliques[clique], cliques[clique])
        if shared_counts[pairs].min() > 1:
            shared_counts[pairs] -= 1
            is_kept[clique] = False
    return cliques[is_kept]


def _first_symbols(count: int, user_symbols: Sequence[str] | None) -> list[str]:
    """Return the first `count` of the user's symbols, or of the default alphabet."""
    if user_symbols is not None:
        symbols = list(user_symbols)
    elif count <= len(string.ascii_letters):
        symbols = list(string.ascii_letters)
    else:
        symbols = _extended_alphabet()
    if len(symbols) < count:
        raise LsmjaxError(
            f"This display needs {count:,} letters, and only {len(symbols):,} are available. Give "
            "more with letters=, or compare fewer means at a time with by=."
        )
    used = [str(symbol) for symbol in symbols[:count]]
    if len(set(used)) < count or not all(used):
        raise LsmjaxError(f"The letters must be distinct and not empty, unlike {listing(used)}.")
    return used


@functools.cache
def _extended_alphabet() -> list[str]:
    """Return a-z and A-Z, and then some 30,000 letters that cannot be mistaken for those."""
    alphabet = list(string.ascii_letters)
    for first_code, last_code in _FURTHER_LETTER_RANGES:
        for code in range(first_code, last_code + 1):
            letter = chr(code)
            # A ligature would read as two letters.
            is_single = unicodedata.normalize("NFKC", letter) == letter
            if letter.isalpha() and is_single and code not in _LOOKALIKES:
                alphabet.append(letter)
    return alphabet
