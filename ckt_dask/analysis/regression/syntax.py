"""What the syntax tree of a factor shows: its columns, and the parts that need the whole table.

A part is row-wise if each row's value follows from that row alone. Only what is listed here counts
as row-wise, so that an unknown function costs time, and never gives a wrong value.
"""

import ast
import re
from collections.abc import Mapping

import numpy as np

_ALIAS = re.compile(r"column_(\d+)_")
_LEARNED = re.compile(r"learned_\d+_")
_MODULES = {"np", "contr"}
_CONTRASTS = {"Treatment", "Sum", "Poly", "Helmert", "Diff"}
_TYPES = {"int", "float", "bool", "str"}

# formulaic's functions that learn a state from all the rows, and are row-wise once they have it.
_STATEFUL = {"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"}
_ROW_WISE_FUNCTIONS = {"I", "C", "hashed", "abs", "log", "log2", "log10", "exp", "exp2", "exp10"}
# Besides its universal functions.
_ROW_WISE_IN_NUMPY = {"clip", "round", "sinc"}
_ROW_WISE_METHODS = {"abs", "between", "clip", "round", "where", "mask", "to_numpy", "pow"}
_ROW_WISE_METHODS |= {"eq", "ne", "lt", "le", "gt", "ge"}


def alias_of(number: int) -> str:
    """What code calls the formula's column with this number."""
    return f"column_{number}_"


def learned_name(number: int) -> str:
    """What code calls a constant or a row-wise function that was learned from the whole table."""
    return f"learned_{number}_"


def with_names(message: str, columns: list[str]) -> str:
    """The message, with the columns' own names in place of their aliases."""
    return _ALIAS.sub(lambda alias: columns[int(alias[1])], message)


def parsed(code: str) -> ast.expr:
    return ast.parse(code.strip(), mode="eval").body


def substituted(tree: ast.expr, codes: Mapping[ast.expr, str]) -> str:
    """The tree's code, with other code in place of some nodes. This changes the tree."""

    class Substitution(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if isinstance(node, ast.expr) and node in codes:
                return parsed(codes[node])
            return self.generic_visit(node)

    return ast.unparse(Substitution().visit(tree))


def function_name(node: ast.AST) -> str:
    """The name in a call such as `center(age)`, and otherwise nothing."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id
    return ""


def column_nodes(tree: ast.expr) -> dict[ast.expr, str]:
    """The nodes that stand for a column in code as the user wrote it, each with the name."""
    nodes = list(ast.walk(tree))
    others = {other for node in nodes for other in _no_columns_in(node)}
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    found: dict[ast.expr, str] = {}
    for node in nodes:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                found[node] = name
            case ast.Name(id=name) if node not in others and name not in local:
                found[node] = name
    return found


def _no_columns_in(node: ast.AST) -> list[ast.expr]:
    """The children that name a function, a module, a contrast or a type.

    Anywhere else, a name such as Treatment is a column's.
    """
    if isinstance(node, ast.Attribute):
        return _named([node.value], _MODULES)
    if not isinstance(node, ast.Call):
        return []
    keywords = {keyword.arg: keyword.value for keyword in node.keywords}
    found = [node.func]
    found += _named([keywords.get("dtype")], _TYPES)
    if function_name(node) in ("C", "hashed"):
        found += _named([*node.args[1:], keywords.get("contrasts")], _CONTRASTS)
    if isinstance(node.func, ast.Attribute) and node.func.attr == "astype":
        found += _named([*node.args], _TYPES)
    return found


def _named(nodes: list[ast.expr | None], names: set[str]) -> list[ast.expr]:
    return [node for node in nodes if isinstance(node, ast.Name) and node.id in names]


def aliases_in(tree: ast.AST) -> list[str]:
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    return sorted(filter(_ALIAS.fullmatch, names))


def parts_to_learn(node: ast.expr) -> list[ast.expr]:
    """The parts that need the whole table, and wait for no other part. Row-wise code has none."""
    if not aliases_in(node):
        return []
    operands = _operands(node)
    if operands is None:
        return [node]
    parts = [part for operand in operands for part in parts_to_learn(operand)]
    if not parts and is_stateful(node):
        return [node]
    return parts


def is_stateful(node: ast.expr) -> bool:
    """Whether this calls a transform of formulaic's, and leaves it something to learn."""
    name = function_name(node)
    if not isinstance(node, ast.Call) or name not in _STATEFUL:
        return False
    given = {keyword.arg: ast.unparse(keyword.value) for keyword in node.keywords}
    given = {argument: code for argument, code in given.items() if code != "None"}
    if name == "poly":
        return given.get("raw") != "True"
    if name == "bs" and len(node.args) == 1:
        return "df" in given or not {"lower_bound", "upper_bound"} <= given.keys()
    return True


def _operands(node: ast.expr) -> list[ast.expr] | None:
    """What a node combines row by row, if need be with a state. None if it may mix the rows."""
    match node:
        case ast.Name():
            return []
        case ast.UnaryOp():
            return [node.operand]
        case ast.BinOp() if not isinstance(node.op, ast.MatMult):
            return [node.left, node.right]
        case ast.Compare(ops=[operator]) if not isinstance(operator, ast.In | ast.NotIn):
            return [node.left, *node.comparators]
        case ast.Call() if not any(isinstance(own, ast.Starred) for own in node.args):
            return _operands_of_call(node)
    return None


def _operands_of_call(call: ast.Call) -> list[ast.expr] | None:
    arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
    if any(isinstance(own, ast.Lambda) for own in arguments):
        return None
    match call.func:
        case ast.Name(id=name):
            known = name in _ROW_WISE_FUNCTIONS | _STATEFUL or _LEARNED.fullmatch(name)
            return arguments if known else None
        case ast.Attribute(value=ast.Name(id="np"), attr=name):
            return arguments if _is_row_wise_in_numpy(name, len(arguments)) else None
        case ast.Attribute(value=owner, attr=name) if _is_row_wise_method(name, arguments):
            return [owner, *arguments]
    return None


def _is_row_wise_in_numpy(name: str, n_arguments: int) -> bool:
    function = vars(np).get(name)
    if isinstance(function, np.ufunc):
        # One with a signature, such as matmul, works on whole vectors.
        return function.signature is None
    return name in _ROW_WISE_IN_NUMPY or (name == "where" and n_arguments == 3)


def _is_row_wise_method(name: str, arguments: list[ast.expr]) -> bool:
    if name == "isin":
        return not any(map(aliases_in, arguments))
    if name == "astype":
        # A categorical would take its labels from the rows at hand.
        return not any("category" in ast.unparse(own) for own in arguments)
    return name in _ROW_WISE_METHODS
