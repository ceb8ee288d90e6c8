"""From traffic to a contract, in three stages. `learner.py` runs them.

survey/     What is there? Path templates, resources, and where ids travel.
evidence/   What happened? Each write with the state before and after it, in bounded memory.
rules/      What always held? States, transitions, guards and promises.

`writer.py` spells the result. `live.py` puts the learner behind the proxy, which probes as `scouting.py` tells it to.
"""
