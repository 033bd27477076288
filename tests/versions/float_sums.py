"""A mypy plug-in that refuses the built-in `sum` on floats: see `protocol/sums.py`."""

from mypy.nodes import NameExpr
from mypy.plugin import Plugin
from mypy.types import Instance, TupleType, UnionType, get_proper_type

MESSAGE = "sum gives other bits from Python 3.12 on; add floats with protocol.sums.total"


def holds_floats(kind):
    kind = get_proper_type(kind)
    if isinstance(kind, UnionType | TupleType):
        return any(map(holds_floats, kind.items))
    if not isinstance(kind, Instance):
        return False
    if kind.type.fullname in ("builtins.float", "builtins.complex"):
        return True
    return any(map(holds_floats, kind.args))


def check_sum(call):
    if any(holds_floats(call.api.get_expression_type(each)) for each in call.args[0]):
        call.api.fail(MESSAGE, call.context)
    return call.default_signature


def check_map(call):
    """The types are lost on the way through `map`, so there `sum` is always refused."""
    if any(isinstance(each, NameExpr) and each.fullname == "builtins.sum" for each in call.args[0]):
        call.api.fail(MESSAGE, call.context)
    return call.default_signature


class FloatSums(Plugin):
    def get_function_signature_hook(self, fullname):
        return {"builtins.sum": check_sum, "builtins.map": check_map}.get(fullname)


def plugin(version):
    return FloatSums
