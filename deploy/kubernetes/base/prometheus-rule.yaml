# Written by `make generate` from deploy/prometheus/rules.yaml.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: contract-monitor
spec:
  groups:
    - name: contract-monitor
      rules:
        # A breach before the first scrape of a new process shows no increase, hence the second part.
        - record: contract:new_violations:10m
          expr: |
            sum by (namespace, job, pod, instance, contract, requirement, operation, kind, blame) (
              increase(contract_violations_total[10m]) > 0
              or
              (contract_violations_total > 0 and on (job, instance) time() - process_start_time_seconds < 600)
            )
            * on (namespace, job, contract, requirement) group_left (text)
            topk by (namespace, job, contract, requirement) (1, contract_requirement_info)

        # Of the calls and deadlines with a verdict, the share on which the service broke the requirement.
        - record: contract:provider_failures:ratio_rate5m
          expr: |
            sum by (namespace, job, contract, requirement) (rate(contract_requirement_verdicts_total{verdict="violation"}[5m]))
            / sum by (namespace, job, contract, requirement) (rate(contract_requirement_verdicts_total{verdict!="inconclusive"}[5m]))
        - record: contract:provider_failures:ratio_rate30m
          expr: |
            sum by (namespace, job, contract, requirement) (rate(contract_requirement_verdicts_total{verdict="violation"}[30m]))
            / sum by (namespace, job, contract, requirement) (rate(contract_requirement_verdicts_total{verdict!="inconclusive"}[30m]))
        - record: contract:provider_failures:ratio_rate1h
          expr: |
            sum by (namespace, job, contract, requirement) (rate(contract_requirement_verdicts_total{verdict="violation"}[1h]))
            / sum by (namespace, job, contract, requirement) (rate(contract_requirement_verdicts_total{verdict!="inconclusive"}[1h]))
        - record: contract:provider_failures:ratio_rate6h
          expr: |
            sum by (namespace, job, contract, requirement) (rate(contract_requirement_verdicts_total{verdict="violation"}[6h]))
            / sum by (namespace, job, contract, requirement) (rate(contract_requirement_verdicts_total{verdict!="inconclusive"}[6h]))

        # One breach wakes nobody; the burn rate does that. One slow reply is not even worth a warning.
        - alert: ContractProviderBreach
          expr: contract:new_violations:10m{blame="provider", kind!~"unguarded|race|deadline|latency"}
          labels: {severity: warning}
          annotations:
            summary: "{{ $labels.contract }} broke requirement {{ $labels.requirement }}: {{ $labels.text }}"
            runbook: docs/runbook.md#contractproviderbreach
            runbook_url: https://git.example.com/contract-monitor/docs/runbook.md#contractproviderbreach

        - alert: ContractIllegalCallAccepted
          expr: contract:new_violations:10m{kind="unguarded"}
          labels: {severity: critical}
          annotations:
            summary: "{{ $labels.contract }} accepted a call against requirement {{ $labels.requirement }}: {{ $labels.text }}"
            runbook: docs/runbook.md#contractillegalcallaccepted
            runbook_url: https://git.example.com/contract-monitor/docs/runbook.md#contractillegalcallaccepted

        - alert: ContractRaceDetected
          expr: contract:new_violations:10m{kind="race"}
          labels: {severity: critical}
          annotations:
            summary: "Overlapping calls to {{ $labels.contract }} broke requirement {{ $labels.requirement }}: {{ $labels.text }}"
            runbook: docs/runbook.md#contractracedetected
            runbook_url: https://git.example.com/contract-monitor/docs/runbook.md#contractracedetected

        - alert: ContractDeadlineMissed
          expr: contract:new_violations:10m{kind="deadline"}
          labels: {severity: warning}
          annotations:
            summary: "{{ $labels.contract }} missed a time limit of requirement {{ $labels.requirement }}: {{ $labels.text }}"
            runbook: docs/runbook.md#contractdeadlinemissed
            runbook_url: https://git.example.com/contract-monitor/docs/runbook.md#contractdeadlinemissed

        # Over one in ten seconds, and three times the rate of the hour before.
        - alert: ContractClientViolationSurge
          expr: |
            sum by (namespace, job, contract, requirement, action) (rate(contract_violations_total{blame="client"}[5m])) > 0.1
            unless ignoring (action)
            sum by (namespace, job, contract, requirement) (rate(contract_violations_total{blame="client"}[5m]))
            <= 3 * sum by (namespace, job, contract, requirement) (rate(contract_violations_total{blame="client"}[1h] offset 15m))
          for: 5m
          labels: {severity: warning}
          annotations:
            summary: "Clients of {{ $labels.contract }} break requirement {{ $labels.requirement }} far more often than before"
            runbook: docs/runbook.md#contractclientviolationsurge
            runbook_url: https://git.example.com/contract-monitor/docs/runbook.md#contractclientviolationsurge

        # For an objective of 99.9% over 30 days: 2% of the budget within an hour, or 5% within six.
        # On a quiet service one breach is that much, so it also takes five of them.
        - alert: ContractBudgetBurn
          expr: |
            (
              (contract:provider_failures:ratio_rate1h > 14.4 * 0.001 and contract:provider_failures:ratio_rate5m > 14.4 * 0.001)
              or
              (contract:provider_failures:ratio_rate6h > 6 * 0.001 and contract:provider_failures:ratio_rate30m > 6 * 0.001)
            )
            and sum by (namespace, job, contract, requirement) (increase(contract_requirement_verdicts_total{verdict="violation"}[6h])) >= 5
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: "{{ $labels.contract }} is using up the error budget of requirement {{ $labels.requirement }}"
            runbook: docs/runbook.md#contractbudgetburn
            runbook_url: https://git.example.com/contract-monitor/docs/runbook.md#contractbudgetburn

        # What sampling leaves out on purpose is not blindness.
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
            runbook_url: https://git.example.com/contract-monitor/docs/runbook.md#contractmonitorblind

        - alert: ContractMatchesNothing
          expr: |
            sum by (namespace, job, contract) (rate(contract_requests_total{operation="unmatched"}[15m])) > 0
            unless
            sum by (namespace, job, contract) (rate(contract_requests_total{operation!="unmatched"}[15m])) > 0
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: "Traffic flows to {{ $labels.contract }}, and none of it matches the contract"
            runbook: docs/runbook.md#contractmatchesnothing
            runbook_url: https://git.example.com/contract-monitor/docs/runbook.md#contractmatchesnothing

        - alert: ContractServiceUnreachable
          expr: |
            sum by (namespace, job, pod, instance, contract) (rate(contract_requests_total{outcome="upstream_error"}[5m]))
            / sum by (namespace, job, pod, instance, contract) (rate(contract_requests_total[5m])) > 0.05
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: "{{ $labels.instance }} answers requests for {{ $labels.contract }} with 502 or 504"
            runbook: docs/runbook.md#contractserviceunreachable
            runbook_url: https://git.example.com/contract-monitor/docs/runbook.md#contractserviceunreachable

        - alert: ContractMonitorFailingRequests
          expr: |
            sum by (namespace, job, pod, instance, contract, status) (rate(contract_own_errors_total{status=~"500|503"}[5m]))
            / ignoring (status) group_left
            sum by (namespace, job, pod, instance, contract) (rate(contract_requests_total[5m])) > 0.01
          for: 5m
          labels: {severity: critical}
          annotations:
            summary: "{{ $labels.instance }} itself answers requests for {{ $labels.contract }} with {{ $labels.status }}"
            runbook: docs/runbook.md#contractmonitorfailingrequests
            runbook_url: https://git.example.com/contract-monitor/docs/runbook.md#contractmonitorfailingrequests

        - alert: ContractMonitorSlow
          expr: |
            histogram_quantile(0.99, sum by (namespace, job, pod, instance, contract, le) (rate(contract_overhead_seconds_bucket[5m]))) > 0.25
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: "{{ $labels.instance }} adds over 250 ms to one request in a hundred for {{ $labels.contract }}"
            runbook: docs/runbook.md#contractmonitorslow
            runbook_url: https://git.example.com/contract-monitor/docs/runbook.md#contractmonitorslow

        - alert: ContractMonitorInternalErrors
          expr: increase(contract_internal_errors_total[10m]) > 0
          labels: {severity: warning}
          annotations:
            summary: "{{ $labels.instance }} has failed while checking {{ $labels.contract }}"
            runbook: docs/runbook.md#contractmonitorinternalerrors
            runbook_url: https://git.example.com/contract-monitor/docs/runbook.md#contractmonitorinternalerrors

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
            runbook_url: https://git.example.com/contract-monitor/docs/runbook.md#contractmonitorabsent

        - alert: ContractReloadFailed
          expr: contract_last_reload_successful == 0
          for: 2m
          labels: {severity: warning}
          annotations:
            summary: "{{ $labels.instance }} cannot load its contract files, and would not start with them"
            runbook: docs/runbook.md#contractreloadfailed
            runbook_url: https://git.example.com/contract-monitor/docs/runbook.md#contractreloadfailed

        - alert: ContractStoreDown
          expr: contract_store_up == 0
          for: 1m
          labels: {severity: warning}
          annotations:
            summary: "{{ $labels.instance }} cannot reach its store"
            runbook: docs/runbook.md#contractstoredown
            runbook_url: https://git.example.com/contract-monitor/docs/runbook.md#contractstoredown
