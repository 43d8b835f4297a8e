"""Finding the names in a formula and its expressions, and their values in the user's code."""

import ast
import functools
import inspect
import re
from collections.abc import Collection, Iterable, Iterator

# The frames of these packages are passed over in the search for the user's variables.
_LSMJAX_PACKAGES = ("lsmjax", "lsmjax_adapters")
# The fields of syntax nodes that hold a name, an attribute and a string literal.
_TEXT_FIELDS = ("id", "attr", "value")
# Both patterns below match string literals first, so that what is inside one is left alone.
_STRING = r"""'[^']*'|"[^"]*\""""
_BACKTICKS = re.compile(rf"{_STRING}|`([^`]*)`")
# The three groups are a name in backticks, a name in Q(), and an unquoted word.
_WORDS = re.compile(
    rf"""`([^`]*)`|\bQ\(\s*['"](.*?)['"]\s*\)|{_STRING}|([^\s\-+*/:^~()\[\]{{}},=<>!&|%'"`]+)"""
)


def parse_expression(code: str) -> ast.expr:
    """Return the syntax tree of an expression, with names in backticks written as `Q("name")`."""
    python_code = _BACKTICKS.sub(_quote_with_q, code)
    return ast.parse(python_code.strip(), mode="eval").body


def _quote_with_q(match: re.Match[str]) -> str:
    is_string_literal = match[1] is None
    if is_string_literal:
        return match[0]
    return f"Q({match[1]!r})"


def bare_name(node: ast.AST) -> str | None:
    """Return the name in an expression that is just `x` or `Q("x")`, and None for any other."""
    match node:
        case ast.Name(id=name) | ast.Call(ast.Name("Q"), [ast.Constant(str() as name)]):
            return name
    return None


def strip_categorical_wrappers(node: ast.expr) -> ast.expr:
    """Remove any outer `C()`, `I()`, `pd.Categorical()` and `.astype("category")`."""
    match node:
        case ast.Call(ast.Name("C" | "I") | ast.Attribute(attr="Categorical"), [inner, *_]):
            return strip_categorical_wrappers(inner)
        case ast.Call(ast.Attribute(inner, "astype"), [ast.Constant("category")]):
            return strip_categorical_wrappers(inner)
    return node


def value_names(node: ast.AST) -> list[str]:
    """List the names that an expression reads, other than to call them, in order.

    For `log(x) + np.sqrt(z)` they are x, np and z.
    """
    if isinstance(node, ast.Name):
        return [node.id]
    return list(dict.fromkeys(_walk_value_names(node)))


def _walk_value_names(node: ast.AST) -> Iterator[str]:
    name = bare_name(node)
    if name is not None:
        yield name
        return
    for child in ast.iter_child_nodes(node):
        is_called_name = isinstance(child, ast.Name) and child is getattr(node, "func", None)
        if not is_called_name:
            yield from _walk_value_names(child)


def possible_column_names(node: ast.AST) -> list[str]:
    """List all in an expression that could name a column: its names, attributes and strings."""
    fields = (getattr(child, field, None) for child in ast.walk(node) for field in _TEXT_FIELDS)
    return list(dict.fromkeys(field for field in fields if isinstance(field, str)))


def identifiers(node: ast.AST) -> set[str]:
    """Return every identifier in an expression, those of functions and modules included."""
    return {child.id for child in ast.walk(node) if isinstance(child, ast.Name)}


def sort_as_written(names: Collection[str], formula: str) -> list[str]:
    """Sort names by their first appearance on a formula's right side. Any others come last."""
    written_names = [word for word in _right_side_words(formula) if word in names]
    return list(dict.fromkeys([*written_names, *names]))


@functools.lru_cache(maxsize=64)
def _right_side_words(formula: str) -> tuple[str, ...]:
    """Split a formula's right side into words. `date.dt.month` gives both itself and `date`."""
    right_side = formula.split("~", 1)[-1]
    words = []
    for groups in _WORDS.findall(right_side):
        word = "".join(groups)
        words += [word, word.partition(".")[0]]
    return tuple(words)


def look_up_in_callers(names: Iterable[str], *, nearest_only: bool = False) -> dict[str, object]:
    """Find the values of some names in the user's code that called lsmjax.

    Args:
        names: The names. Those that no calling frame defines are left out of the result.
        nearest_only: Whether to stop at the first frame outside lsmjax. Otherwise the whole stack
            is searched, and the nearest definition wins.
    """
    missing_names = set(names)
    values = {}
    frame = inspect.currentframe()
    while frame and missing_names:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in _LSMJAX_PACKAGES:
            for scope in (frame.f_locals, frame.f_globals):
                values.update({name: scope[name] for name in missing_names if name in scope})
                missing_names -= values.keys()
            if nearest_only:
                break
        frame = frame.f_back
    return values
