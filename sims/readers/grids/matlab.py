"""The assignments of a MATPOWER case file, worked out without running it.

Only arithmetic on numbers, names and the case's own tables is understood. Expressions are parsed
to a tree and walked; nothing is ever passed to an interpreter.
"""

import ast
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flexcosim.protocols.wire import Floats
from flexcosim.sims.errors import InputError

FIELDS = ("baseMVA", "bus", "gen", "branch", "dcline")


def _numbered(names: str, numbers: list[int]) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


# What each of MATPOWER's index functions returns, in its order.
INDICES = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
        "LAM_P LAM_Q MU_VMAX MU_VMIN",
        [*range(1, 5), *range(1, 18)],
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF "
        "MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_cost": _numbered(
        "PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", [1, 2, 1, 2, 3, 4, 5]
    ),
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.MatMult: np.multiply,  # stands for .*
    ast.FloorDiv: np.divide,  # stands for ./
}
_PIECE = re.compile(
    r"(?P<skip>^[ \t]*%\{[ \t]*\n.*?^[ \t]*%\}|[%#][^\n]*|\.\.\.[^\n]*\n)"
    r"|(?<![\w)\].])'[^'\n]*'|\"[^\"\n]*\"|[^%#'\".\[\](){};,\n]+|.",
    re.DOTALL | re.MULTILINE,
)


class _NotUnderstood(ValueError):
    pass


def read_assignments(text: str, fields: tuple[str, ...] = FIELDS) -> dict[str, Floats]:
    """These fields of the case, after all statements."""
    script = _Script(fields=fields)
    for line, statement in _statements(text):
        if statement == "return" or (
            statement.startswith("function") and script.names.keys() - _CONSTANTS
        ):
            break
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Python's parser warns about odd literals
                script.apply(statement)
        except (
            ValueError,
            SyntaxError,
            IndexError,
            OverflowError,
            RecursionError,
            MemoryError,
        ) as error:
            start = " ".join(statement[:200].split())[:70]
            reason = str(error) if isinstance(error, _NotUnderstood) else ""
            raise InputError(
                f'line {line}: "{start}" is not understood{reason and ": "}{reason}. The file is '
                "never run: save the finished case with MATPOWER's savecase."
            ) from None
    names = script.names
    prefix = "mpc_" if "mpc_bus" in names else ""  # the first format had no struct
    return {name: names[prefix + name] for name in fields if prefix + name in names}


def _statements(text: str) -> Iterator[tuple[int, str]]:
    line, first, depth, parts = 1, 1, 0, list[str]()
    for found in _PIECE.finditer(text + "\n"):
        piece = found[0]
        depth += (piece in ("[", "(", "{")) - (piece in ("]", ")", "}"))
        if piece in (";", ",", "\n") and depth <= 0:
            if parts:
                yield first, "".join(parts).strip()
            parts = []
        elif parts or (piece.strip() and not found["skip"]):
            first = first if parts else line
            parts.append(" " if found["skip"] else piece)
        line += piece.count("\n")
    if parts:
        raise InputError(f"line {first} opens a bracket that is never closed. Is the file whole?")


_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}


@dataclass
class _Script:
    names: dict[str, Any] = field(default_factory=lambda: dict(_CONSTANTS))
    struct: str = "mpc"
    fields: tuple[str, ...] = FIELDS

    def apply(self, statement: str) -> None:
        if head := re.match(r"function\b\s*(?:\[?\s*(\w+)\s*\]?\s*=)?", statement):
            self.struct = head[1] or self.struct
        elif statement == "define_constants":
            for table in INDICES.values():
                self.names |= table
        elif statement not in ("end", "endfunction"):
            target, equals, source = (part.strip() for part in statement.partition("="))
            if not equals:
                raise _NotUnderstood("it is no assignment")
            self._assign(target, source)

    def _assign(self, target: str, source: str) -> None:
        owned = re.match(rf"{self.struct}\.(\w+)", target)
        if owned and owned[1] not in self.fields:
            return  # such as names and areas, which do not describe the grid
        if (indices := INDICES.get(source.removesuffix("()"))) and target.startswith("["):
            self.names |= zip(re.findall(r"\w+|~", target), indices.values(), strict=False)
            return
        value = (
            self._matrix(source[1:-1])
            if re.fullmatch(r"\[[^\[\]]*\]", source)
            else self._value(self._parse(source))
        )
        match self._parse(target):
            case ast.Name(name):
                self.names[name] = np.array(value, float)
            case ast.Subscript(ast.Name(name), index):
                table = self._table(name)
                table[self._index(index, table)] = value
            case _:
                raise _NotUnderstood

    def _matrix(self, body: str) -> Floats:
        rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", body) if row.strip()]
        for number, row in enumerate(rows, 1):
            if len(row) != len(rows[0]):
                raise _NotUnderstood(
                    f"row {number} has {len(row)} values, and row 1 has {len(rows[0])}"
                )
        return np.array([[self._element(cell) for cell in row] for row in rows], float, ndmin=2)

    def _element(self, cell: str) -> float:
        try:
            return float(cell)
        except ValueError:
            try:
                return float(np.asarray(self._value(self._parse(cell))).item())
            except (ValueError, SyntaxError):
                raise _NotUnderstood(f'"{cell[:30]}" is not a number') from None

    def _parse(self, text: str) -> ast.expr:
        text = re.sub(
            r"\[([^\[\]]*)\]", lambda m: f"[{','.join(m[1].replace(',', ' ').split())}]", text
        )
        text = re.sub(rf"\b{self.struct}\.(\w+)\s*\(([^()]*)\)", r"mpc_\1[\2]", text)
        text = re.sub(rf"\b{self.struct}\.", "mpc_", text)
        if re.search(r"\*\*|//|@", text):
            raise _NotUnderstood
        for theirs, ours in ((".*", "@"), ("./", "//"), (".^", "^"), ("^", "**")):
            text = text.replace(theirs, ours)
        return ast.parse(text, mode="eval").body

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                return float(number)
            case ast.Name(name):
                return self._known(name)
            case ast.List(items):
                return np.array([[np.asarray(self._value(item)).item() for item in items]], float)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self._value(operand) * (-1.0 if isinstance(sign, ast.USub) else 1.0)
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](self._value(argument))
            case ast.Subscript(ast.Name(name), index):
                return self._table(name)[self._index(index, self._table(name))]
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return self._operate(left, operator, right)
        raise _NotUnderstood("only arithmetic on the case's tables is")

    def _operate(self, left: ast.expr, operator: ast.operator, right: ast.expr) -> Any:
        a, b = self._value(left), self._value(right)
        if np.size(b) > 1 and (
            isinstance(operator, ast.Div) or (isinstance(operator, ast.Mult) and np.size(a) > 1)
        ):
            raise _NotUnderstood("it is matrix algebra")
        if isinstance(operator, ast.Pow) and any(isinstance(n, ast.Pow) for n in ast.walk(right)):
            raise _NotUnderstood("it has a power of a power")  # MATLAB takes the left one first
        return _OPERATORS[type(operator)](np.asarray(a, float), b)

    def _known(self, name: str) -> Any:
        if name not in self.names:
            raise _NotUnderstood(f"{name.replace('mpc_', 'mpc.')} has no value")
        return self.names[name]

    def _table(self, name: str) -> Floats:
        return np.atleast_2d(self._known(name))

    def _index(self, node: ast.expr, table: Floats) -> Any:
        if not isinstance(node, ast.Tuple) or len(node.elts) != 2:
            raise _NotUnderstood("a table needs rows and columns")
        return np.ix_(*map(self._positions, node.elts, table.shape))

    def _positions(self, node: ast.expr, size: int) -> Any:
        script = _Script(self.names | {"end": size})
        if isinstance(node, ast.Slice) and node.step is None:
            first, last = (
                default if end is None else np.asarray(script._value(end)).item()
                for end, default in ((node.lower, 1), (node.upper, size))
            )
            counted = np.arange(max(first, 0), min(last, size + 1) + 1)
        else:
            counted = np.ravel(script._value(node))
        if not ((counted >= 1) & (counted <= size) & (counted % 1 == 0)).all():
            raise _NotUnderstood("it reaches outside the table")
        return counted.astype(int) - 1
