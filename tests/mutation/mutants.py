"""Every small change of a few kinds to the methods of a service."""

import ast
import copy

SWAPS = {
    ast.Eq: [ast.NotEq], ast.NotEq: [ast.Eq], ast.In: [ast.NotIn], ast.NotIn: [ast.In], ast.Is: [ast.IsNot],
    ast.GtE: [ast.Gt, ast.Lt], ast.Gt: [ast.GtE, ast.LtE], ast.LtE: [ast.Lt, ast.Gt],
    ast.Add: [ast.Sub], ast.Sub: [ast.Add], ast.And: [ast.Or], ast.Or: [ast.And],
}  # fmt: skip


def changes(node):
    """What may stand in the place of `node`."""

    def having(**fields):
        return type(node)(**dict(ast.iter_fields(node)) | fields)

    match node:
        case ast.Compare(ops=[operator]):
            yield from (having(ops=[other()]) for other in SWAPS.get(type(operator), ()))
        case ast.BoolOp() | ast.BinOp() | ast.AugAssign():
            yield from (having(op=other()) for other in SWAPS.get(type(node.op), ()))
            yield from getattr(node, "values", ())
        case ast.Constant(value=int(number)):
            yield from (ast.Constant(number + step) for step in (1, -1))
        case ast.Constant(value=str(text)) if text:
            yield ast.Constant(f"{text}x")
        case ast.List(elts=items):
            yield from (having(elts=[item for item in items if item is not gone]) for gone in items)
        case ast.UnaryOp(op=ast.Not()):
            yield node.operand
    if isinstance(node, ast.Expr | ast.AugAssign | ast.Delete | ast.Raise) or (
        isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Subscript)
    ):
        yield ast.Pass()


def mutants(source):
    """Pairs of a description and compiled code. Wiring (`__init__` and `app`) is left alone."""
    tree = ast.parse(source)
    methods = [m for c in tree.body if isinstance(c, ast.ClassDef) for m in c.body if m.name not in ("__init__", "app")]
    for method in methods:
        for node in ast.walk(method):
            for change in changes(node):
                mutated = ast.fix_missing_locations(copy.deepcopy(tree, {id(node): change}))
                said = f"{method.name}:{node.lineno - method.lineno} `{ast.unparse(node)}` to `{ast.unparse(change)}`"
                yield said, compile(ast.unparse(mutated), "mutant", "exec")
