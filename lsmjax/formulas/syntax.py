"""Reading names out of formulas and their expressions, and finding them in the caller's scope."""

import ast
import functools
import inspect
import re
from collections.abc import Collection, Iterable, Iterator

_OWN_PACKAGES = ("lsmjax", "lsmjax_adapters")
_NAMING = ("id", "attr", "value")
_STRING = r"""'[^']*'|"[^"]*\""""
_BACKTICKS = re.compile(rf"{_STRING}|`([^`]*)`")
_WORDS = re.compile(
    rf"""`([^`]*)`|\bQ\(\s*['"](.*?)['"]\s*\)|{_STRING}|([^\s\-+*/:^~()\[\]{{}},=<>!&|%'"`]+)"""
)


def parse(code: str) -> ast.expr:
    """The tree of an expression, with names in backticks written as `Q("name")`."""
    quoted = _BACKTICKS.sub(lambda m: m[0] if m[1] is None else f"Q({m[1]!r})", code)
    return ast.parse(quoted.strip(), mode="eval").body


def bare_name(node: ast.AST) -> str | None:
    """The name in `x` or `Q("x")`."""
    match node:
        case ast.Name(id=name) | ast.Call(ast.Name("Q"), [ast.Constant(str() as name)]):
            return name
    return None


def uncoded(node: ast.expr) -> ast.expr:
    """An expression without the wrappers that only mark it as categorical."""
    match node:
        case ast.Call(
            ast.Name("C" | "I") | ast.Attribute(attr="Categorical"), [inner, *_]
        ) | ast.Call(ast.Attribute(inner, "astype"), [ast.Constant("category")]):
            return uncoded(inner)
    return node


def value_names(node: ast.AST) -> list[str]:
    """The names that an expression reads, other than to call them, in order."""

    def walk(node: ast.AST) -> Iterator[str]:
        if (name := bare_name(node)) is not None:
            yield name
            return
        for child in ast.iter_child_nodes(node):
            if not (isinstance(child, ast.Name) and child is getattr(node, "func", None)):
                yield from walk(child)

    return [node.id] if isinstance(node, ast.Name) else list(dict.fromkeys(walk(node)))


def mentioned(node: ast.AST) -> list[str]:
    """All in an expression that could name a column: names, attributes and texts."""
    fields = (getattr(child, key, None) for child in ast.walk(node) for key in _NAMING)
    return list(dict.fromkeys(field for field in fields if isinstance(field, str)))


def all_names(node: ast.AST) -> set[str]:
    """Every identifier in an expression, functions and modules included."""
    return {child.id for child in ast.walk(node) if isinstance(child, ast.Name)}


def in_written_order(names: Collection[str], formula: str) -> list[str]:
    """Names by their first appearance on a formula's right side; any others come last."""
    return list(dict.fromkeys([*(word for word in _words(formula) if word in names), *names]))


@functools.lru_cache(maxsize=64)
def _words(formula: str) -> tuple[str, ...]:
    words = ("".join(groups) for groups in _WORDS.findall(formula.split("~", 1)[-1]))
    return tuple(name for word in words for name in (word, word.partition(".")[0]))


def from_callers(names: Iterable[str], nearest_only: bool = False) -> dict[str, object]:
    """The values of those names that the user's calling frames define, the nearest first."""
    wanted, found, frame = set(names), {}, inspect.currentframe()
    while frame and wanted:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _OWN_PACKAGES:
            for scope in (frame.f_locals, frame.f_globals):
                found.update({name: scope[name] for name in wanted if name in scope})
                wanted -= found.keys()
            if nearest_only:
                break
        frame = frame.f_back
    return found
