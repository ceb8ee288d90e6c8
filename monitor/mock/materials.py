"""What a mock makes its replies from, besides the contract's promises."""

import random

from monitor.formats.examples import Template, examples_of
from monitor.mock.described import Descriptions
from monitor.mock.naming import Namer
from monitor.model.contract import Contract
from monitor.model.rules import Rule


class Materials:
    """Schemas, examples, new ids and chance."""

    def __init__(self, contract: Contract, rng: random.Random) -> None:
        """Raises ContractError for a faulty example."""
        self.rng = rng
        self.descriptions = Descriptions(contract)
        self.namer = Namer(contract, rng)
        self.replies: dict[Rule, Template] = {}
        """The first `reply` among each rule's examples."""
        for rule, examples in examples_of(contract).items():
            for example in reversed(examples):
                if "reply" in example.written:
                    self.replies[rule] = example.reply
