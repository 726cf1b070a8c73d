"""The `where` option. Its text is parsed as an expression and interpreted here; it is never run as code."""

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from liegrad.data.errors import DataError
from liegrad.data.files.table import Mask, Table

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}
_GRAMMAR = (
    "Use column names, numbers, 'text', comparisons, + - * / **, abs(), and, or, not; "
    "put unusual names in `backticks`. For example: z > 0.3 and mode == 'auto'."
)
_Value = Callable[[], Any]


class RowFilter:
    """Conditions that a row must all meet.

    Attributes:
        numbers: the columns that are used as numbers.
        texts: the columns that are compared with text.
    """

    def __init__(self, conditions: tuple[str, ...], table: Table) -> None:
        self.numbers: set[int] = set()
        self.texts: set[int] = set()
        self._table = table
        self._conditions = [self._parse(condition) for condition in conditions]

    def passes(self) -> Mask:
        """(rows,) Call it once the table has loaded `numbers` and `texts`."""
        with np.errstate(all="ignore"):
            values = (condition() for condition in self._conditions)
            return reduce(np.logical_and, values, np.ones(len(self._table), dtype=bool))

    def _parse(self, condition: str) -> _Value:
        self._condition, self._quoted = condition, re.findall("`([^`]*)`", condition)
        text = re.sub("`([^`]*)`", lambda match: f" _quoted_{self._quoted.index(match[1])} ", condition)
        try:
            return self._compile(ast.parse(" ".join(text.splitlines()).strip(), mode="eval").body)
        except (SyntaxError, RecursionError, OverflowError):
            raise DataError(f"where={condition!r} is not a condition. {_GRAMMAR}") from None

    def _compile(self, node: ast.expr) -> _Value:
        match node:
            case ast.Constant(value=int() | float() as value):
                number = float(value)
                return lambda: number
            case ast.Name() | ast.Attribute():
                self.numbers.add(column := self._column(node))
                return lambda: self._table.numbers(column)
            case ast.Call(func=ast.Name(id="abs"), args=[argument], keywords=[]):
                return self._apply(np.abs, self._compile(argument))
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], self._compile(operand))
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], self._compile(left), self._compile(right))
            case ast.BoolOp(op=op, values=values):
                return reduce(lambda a, b: self._apply(_OPERATORS[type(op)], a, b), map(self._compile, values))
            case ast.Compare(left=left, ops=ops, comparators=others) if all(type(op) in _OPERATORS for op in ops):
                pairs = zip(ops, [left, *others], others, strict=False)
                return reduce(lambda a, b: self._apply(np.logical_and, a, b), (self._compare(*pair) for pair in pairs))
        raise SyntaxError

    def _compare(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> _Value:
        for name, text in ((left, right), (right, left)):
            if isinstance(text, ast.Constant) and isinstance(text.value, str) and isinstance(op, ast.Eq | ast.NotEq):
                self.texts.add(column := self._column(name))
                value = text.value
                return lambda: _OPERATORS[type(op)](np.array(self._table.texts(column), dtype=object), value)
        return self._apply(_OPERATORS[type(op)], self._compile(left), self._compile(right))

    @staticmethod
    def _apply(function: Callable[..., Any], *operands: _Value) -> _Value:
        return lambda: function(*(np.asarray(operand(), dtype=np.float64) for operand in operands))

    def _column(self, node: ast.expr) -> int:
        if not re.fullmatch(r"[\w.]+", name := ast.unparse(node)):
            raise SyntaxError
        if (quoted := re.fullmatch(r"_quoted_(\d+)", name)) and int(quoted[1]) < len(self._quoted):
            name = self._quoted[int(quoted[1])]
        if len(columns := self._table.require(name, "where")) > 1:
            raise DataError(f"where={self._condition!r}: {name!r} is several columns: {self._table.labels(columns)}.")
        return columns[0]
