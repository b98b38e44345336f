"""Evaluates an arithmetic formula from a data file, without running it as code."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_FUNCTIONS: dict[str, np.ufunc] = {
    "sqrt": np.sqrt,
    "exp": np.exp,
    "ln": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "arcsin": np.arcsin,
}


def evaluate_formula(formula: str, variables: Mapping[str, np.ndarray]) -> np.ndarray:
    """Evaluate numbers, ``pi``, ``variables``, arithmetic and a few functions, and refuse anything else."""
    names = {"pi": np.pi, **variables}

    def evaluate(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as value):
                return float(value)
            case ast.Name(id=name) if name in names:
                return names[name]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -evaluate(operand)
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](evaluate(left), evaluate(right))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
                return _FUNCTIONS[name](evaluate(argument))
        raise ValueError(f"cannot evaluate {ast.unparse(node)!r} in the formula {formula!r}")

    return np.asarray(evaluate(ast.parse(formula, mode="eval").body))
