# A bounded stack, after section 4.2.3 of Rauf's thesis.
format: 1
name: stack
resources:
  stack: /stack
machines:
  stack:
    states:
      empty: stack.size == 0
      partial: stack.size > 0 and stack.size < stack.max
      full: stack.size == stack.max
    transitions:
      - {name: first, trigger: POST /stack/push, from: empty, to: partial, ensures: &grows stack.size == old(stack.size) + 1}
      - {name: more, trigger: POST /stack/push, from: partial, to: partial, guard: stack.size < stack.max - 1, ensures: *grows}
      - {name: last, trigger: POST /stack/push, from: partial, to: full, guard: stack.size == stack.max - 1}
      - {name: top, trigger: POST /stack/pop, from: full, to: partial, ensures: &shrinks stack.size == old(stack.size) - 1}
      - {name: less, trigger: POST /stack/pop, from: partial, to: partial, guard: stack.size > 1, ensures: *shrinks}
      - {name: bottom, trigger: POST /stack/pop, from: partial, to: empty, guard: stack.size == 1}
