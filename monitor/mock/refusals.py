"""How a mock says no: as a blocking monitor would, in the words of the contract's `refusal`."""

from monitor.engine.judgement import Judgement
from monitor.mock.state import MockReply
from monitor.model.contract import Contract
from monitor.proxy.problems import Problem
from monitor.proxy.refusal_shape import shaped


def of_illegal_call(judgement: Judgement) -> MockReply:
    status = judgement.rejection.status if judgement.rejection else 409
    violations = judgement.report().violations
    doubt = judgement.rejection.unknown if judgement.rejection else judgement.context.undecided
    unclear = "the call cannot be judged" + ("" if doubt is None else f": {doubt.detail}")
    detail = "; ".join(violation.summary for violation in violations) or unclear
    return refusal(judgement.endpoint.contract, status, detail, violations[0].kind if violations else None)


def not_found(contract: Contract) -> MockReply:
    return refusal(contract, 404, "there is nothing here")


def refusal(contract: Contract, status: int, detail: str, kind: str | None = None) -> MockReply:
    problem = Problem(status, detail, {"kind": kind})
    if contract.refusal:
        problem = shaped(problem, contract.refusal)
    headers = {name.decode().lower(): value.decode() for name, value in problem.fields}
    headers["content-type"] = problem.content_type
    return MockReply({"status": status, "detail": detail}, headers, status, text=problem.content)
