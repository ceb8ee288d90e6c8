- id: contract-monitor-check
  name: contract-monitor check
  description: Find errors of design in contracts
  entry: contract-monitor check
  language: python
  additional_dependencies: [z3-solver]
  files: (^|/)contracts/[^/]+\.(ya?ml|wadl)$
