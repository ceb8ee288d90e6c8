"""Writes that overlap on one instance: is there an order of them that explains all that was seen?

Each write's own check cannot tell, since the others were changing the state under it. So each leaves a `CallRecord`,
and the last to end judges them together, as a linearizability checker does.

formulas   What the search can follow of each rule
records    What a call leaves behind, which is all that another replica gets to know of it
layout     The fields that the search follows
steps      One call as a step from a supposed state of the instance to the next
history    A group's possible beginnings, its steps, and the test of its end
search     An order of such steps, or the proof that there is none
verdict    The last look at the instance, and the report
timeline   The calls as that report shows them
"""
