# The one source of the alert rules; `make generate` copies them into the PrometheusRule.
# Each alert has an entry of its name in docs/runbook.md, and cases in rules-test.yaml.
groups:
  - name: contract-monitor
    rules:
      # A breach before the first scrape of a new process shows no increase, hence the second part.
      - record: contract:new_violations:10m
        expr: |
          sum by (namespace, job, contract, requirement, operation, kind, blame) (
            increase(contract_violations_total[10m]) > 0
            or
            (contract_violations_total > 0 and on (job, instance) time() - process_start_time_seconds < 600)
          )
          * on (namespace, job, contract, requirement) group_left (text)
          topk by (namespace, job, contract, requirement) (1, contract_requirement_info)

      # Of the checks on the provider, the share that failed.
      - record: contract:provider_failures:ratio_rate5m
        expr: |
          sum by (namespace, job, contract, requirement) (rate(contract_violations_total{blame="provider"}[5m]))
          / sum by (namespace, job, contract, requirement) (rate(contract_checks_total{kind!~"precondition|actor", verdict!="inconclusive"}[5m]))
      - record: contract:provider_failures:ratio_rate30m
        expr: |
          sum by (namespace, job, contract, requirement) (rate(contract_violations_total{blame="provider"}[30m]))
          / sum by (namespace, job, contract, requirement) (rate(contract_checks_total{kind!~"precondition|actor", verdict!="inconclusive"}[30m]))
      - record: contract:provider_failures:ratio_rate1h
        expr: |
          sum by (namespace, job, contract, requirement) (rate(contract_violations_total{blame="provider"}[1h]))
          / sum by (namespace, job, contract, requirement) (rate(contract_checks_total{kind!~"precondition|actor", verdict!="inconclusive"}[1h]))
      - record: contract:provider_failures:ratio_rate6h
        expr: |
          sum by (namespace, job, contract, requirement) (rate(contract_violations_total{blame="provider"}[6h]))
          / sum by (namespace, job, contract, requirement) (rate(contract_checks_total{kind!~"precondition|actor", verdict!="inconclusive"}[6h]))

      # One slow reply is no reason to wake anyone; the burn rate covers latency.
      - alert: ContractProviderBreach
        expr: contract:new_violations:10m{blame="provider", kind!~"unguarded|race|deadline|latency"}
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.contract }} broke requirement {{ $labels.requirement }}: {{ $labels.text }}"
          runbook: docs/runbook.md#contractproviderbreach

      - alert: ContractIllegalCallAccepted
        expr: contract:new_violations:10m{kind="unguarded"}
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.contract }} accepted a call against requirement {{ $labels.requirement }}: {{ $labels.text }}"
          runbook: docs/runbook.md#contractillegalcallaccepted

      - alert: ContractRaceDetected
        expr: contract:new_violations:10m{kind="race"}
        labels: {severity: critical}
        annotations:
          summary: "Overlapping calls to {{ $labels.contract }} broke requirement {{ $labels.requirement }}: {{ $labels.text }}"
          runbook: docs/runbook.md#contractracedetected

      - alert: ContractDeadlineMissed
        expr: contract:new_violations:10m{kind="deadline"}
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.contract }} missed a time limit of requirement {{ $labels.requirement }}: {{ $labels.text }}"
          runbook: docs/runbook.md#contractdeadlinemissed

      # Over one in ten seconds, and three times the rate of the hour before.
      - alert: ContractClientViolationSurge
        expr: |
          sum by (namespace, job, contract, requirement) (rate(contract_violations_total{blame="client"}[5m])) > 0.1
          unless
          sum by (namespace, job, contract, requirement) (rate(contract_violations_total{blame="client"}[5m]))
          <= 3 * sum by (namespace, job, contract, requirement) (rate(contract_violations_total{blame="client"}[1h] offset 15m))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Clients of {{ $labels.contract }} break requirement {{ $labels.requirement }} far more often than before"
          runbook: docs/runbook.md#contractclientviolationsurge

      # For an objective of 99.9% over 30 days: 2% of the budget within an hour, or 5% within six.
      - alert: ContractBudgetBurn
        expr: |
          (contract:provider_failures:ratio_rate1h > 14.4 * 0.001 and contract:provider_failures:ratio_rate5m > 14.4 * 0.001)
          or
          (contract:provider_failures:ratio_rate6h > 6 * 0.001 and contract:provider_failures:ratio_rate30m > 6 * 0.001)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.contract }} is using up the error budget of requirement {{ $labels.requirement }}"
          runbook: docs/runbook.md#contractbudgetburn

      # What --sample leaves out on purpose is not blindness.
      - alert: ContractMonitorBlind
        expr: |
          sum by (namespace, job, contract) (rate(contract_checks_total{kind=~"precondition|postcondition", verdict="inconclusive"}[5m]))
          / sum by (namespace, job, contract) (rate(contract_checks_total{kind=~"precondition|postcondition"}[5m])) > 0.5
          unless
          sum by (namespace, job, contract) (rate(contract_inconclusive_total{reason="sampled_out"}[5m]))
          > 0.9 * sum by (namespace, job, contract) (rate(contract_inconclusive_total[5m]))
          and
          sum by (namespace, job, contract) (rate(contract_checks_total{kind="postcondition", verdict!="inconclusive"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Most checks of {{ $labels.contract }} are inconclusive"
          runbook: docs/runbook.md#contractmonitorblind

      # A job that had a monitor in the last day and has none now, or no monitor at all.
      - alert: ContractMonitorAbsent
        expr: |
          (count by (namespace, job) (last_over_time(contract_pending_checks[1d])) unless count by (namespace, job) (contract_pending_checks))
          or absent_over_time(contract_pending_checks[1d])
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No contract-monitor is being scraped
          runbook: docs/runbook.md#contractmonitorabsent

      - alert: ContractReloadFailed
        expr: contract_last_reload_successful == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot load its contract files, and would not start with them"
          runbook: docs/runbook.md#contractreloadfailed

      - alert: ContractStoreDown
        expr: contract_store_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach its store"
          runbook: docs/runbook.md#contractstoredown
