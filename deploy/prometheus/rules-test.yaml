# promtool test rules rules-test.yaml. Each alert is tried just before it should fire, and when it should.
rule_files: [rules.yaml]
evaluation_interval: 1m

tests:
  - name: the very first violation of each kind
    interval: 1m
    input_series:
      - {series: 'contract_requirement_info{job="m", instance="a", contract="hotel", requirement="1.1", text="Pay once."}', values: 1+0x60}
      - {series: 'contract_requirement_info{job="m", instance="b", contract="hotel", requirement="1.1", text="Pay once."}', values: 1+0x60}
      - {series: 'process_start_time_seconds{job="m", instance="a"}', values: 0+0x60}
      - {series: 'contract_violations_total{job="m", instance="a", contract="hotel", requirement="1.1", operation="pay", kind="postcondition", blame="provider"}', values: 0+0x19 1+0x40}
      - {series: 'contract_violations_total{job="m", instance="a", contract="hotel", requirement="1.1", operation="pay", kind="unguarded", blame="provider"}', values: 0+0x19 1+0x40}
      - {series: 'contract_violations_total{job="m", instance="a", contract="hotel", requirement="1.1", operation="pay", kind="race", blame="provider"}', values: 0+0x19 1+0x40}
      - {series: 'contract_violations_total{job="m", instance="a", contract="hotel", requirement="1.1", operation="drop", kind="deadline", blame="provider"}', values: 0+0x19 1+0x40}
      - {series: 'contract_violations_total{job="m", instance="a", contract="hotel", requirement="1.1", operation="pay", kind="latency", blame="provider"}', values: 0+1x60}
      - {series: 'contract_violations_total{job="m", instance="a", contract="hotel", requirement="1.1", operation="pay", kind="precondition", blame="client"}', values: 0+1x60}
    alert_rule_test:
      - {eval_time: 19m, alertname: ContractProviderBreach}
      - {eval_time: 19m, alertname: ContractIllegalCallAccepted}
      - {eval_time: 19m, alertname: ContractRaceDetected}
      - {eval_time: 19m, alertname: ContractDeadlineMissed}
      - eval_time: 20m
        alertname: ContractProviderBreach
        exp_alerts: &breach
          - exp_labels: {severity: critical, job: m, contract: hotel, requirement: "1.1", operation: pay, kind: postcondition, blame: provider, text: Pay once.}
            exp_annotations: {summary: "hotel broke requirement 1.1: Pay once.", runbook: "docs/runbook.md#contractproviderbreach"}
      - eval_time: 20m
        alertname: ContractIllegalCallAccepted
        exp_alerts:
          - exp_labels: {severity: critical, job: m, contract: hotel, requirement: "1.1", operation: pay, kind: unguarded, blame: provider, text: Pay once.}
            exp_annotations: {summary: "hotel accepted a call against requirement 1.1: Pay once.", runbook: "docs/runbook.md#contractillegalcallaccepted"}
      - eval_time: 20m
        alertname: ContractRaceDetected
        exp_alerts:
          - exp_labels: {severity: critical, job: m, contract: hotel, requirement: "1.1", operation: pay, kind: race, blame: provider, text: Pay once.}
            exp_annotations: {summary: "Overlapping calls to hotel broke requirement 1.1: Pay once.", runbook: "docs/runbook.md#contractracedetected"}
      - eval_time: 20m
        alertname: ContractDeadlineMissed
        exp_alerts:
          - exp_labels: {severity: warning, job: m, contract: hotel, requirement: "1.1", operation: drop, kind: deadline, blame: provider, text: Pay once.}
            exp_annotations: {summary: "hotel missed a time limit of requirement 1.1: Pay once.", runbook: "docs/runbook.md#contractdeadlinemissed"}
      - {eval_time: 31m, alertname: ContractProviderBreach}

  - name: a breach before the first scrape of a new process, but not an old count that is scraped late
    interval: 1m
    input_series:
      - {series: 'contract_requirement_info{job="m", instance="a", contract="hotel", requirement="1.1", text="Pay once."}', values: 1+0x60}
      - {series: 'process_start_time_seconds{job="m", instance="old"}', values: _x20 0+0x40}
      - {series: 'contract_violations_total{job="m", instance="old", contract="hotel", requirement="1.1", operation="pay", kind="postcondition", blame="provider"}', values: _x20 7+0x40}
      - {series: 'process_start_time_seconds{job="m", instance="new"}', values: _x30 1790+0x30}
      - {series: 'contract_violations_total{job="m", instance="new", contract="hotel", requirement="1.1", operation="pay", kind="postcondition", blame="provider"}', values: _x30 1+0x30}
    alert_rule_test:
      - {eval_time: 25m, alertname: ContractProviderBreach}
      - {eval_time: 30m, alertname: ContractProviderBreach, exp_alerts: *breach}

  - name: a surge of client violations, but not a steady rate
    interval: 1m
    input_series:
      - {series: 'contract_violations_total{job="m", contract="hotel", requirement="1.1", blame="client"}', values: 0+30x100 3600+600x20}
    alert_rule_test:
      - {eval_time: 105m, alertname: ContractClientViolationSurge}
      - eval_time: 106m
        alertname: ContractClientViolationSurge
        exp_alerts:
          - exp_labels: {severity: warning, job: m, contract: hotel, requirement: "1.1"}
            exp_annotations: {summary: Clients of hotel break requirement 1.1 far more often than before, runbook: "docs/runbook.md#contractclientviolationsurge"}

  - name: a fast burn and a slow one, but not one within the budget
    interval: 1m
    input_series:
      - {series: 'contract_checks_total{job="m", contract="hotel", requirement="fast", kind="postcondition", verdict="pass"}', values: 0+1000x700}
      - {series: 'contract_violations_total{job="m", contract="hotel", requirement="fast", blame="provider"}', values: 0+0x360 100+100x19 2000+0x320}
      - {series: 'contract_checks_total{job="m", contract="hotel", requirement="slow", kind="postcondition", verdict="pass"}', values: 0+1000x700}
      - {series: 'contract_violations_total{job="m", contract="hotel", requirement="slow", blame="provider"}', values: 0+0x360 10+10x340}
      - {series: 'contract_checks_total{job="m", contract="hotel", requirement="fine", kind="postcondition", verdict="pass"}', values: 0+1000x700}
      - {series: 'contract_violations_total{job="m", contract="hotel", requirement="fine", blame="provider"}', values: 0+1x700}
    alert_rule_test:
      - {eval_time: 370m, alertname: ContractBudgetBurn}
      - eval_time: 371m
        alertname: ContractBudgetBurn
        exp_alerts:
          - exp_labels: {severity: critical, job: m, contract: hotel, requirement: fast}
            exp_annotations: {summary: hotel is using up the error budget of requirement fast, runbook: "docs/runbook.md#contractbudgetburn"}
      - {eval_time: 570m, alertname: ContractBudgetBurn}
      - eval_time: 580m
        alertname: ContractBudgetBurn
        exp_alerts:
          - exp_labels: {severity: critical, job: m, contract: hotel, requirement: slow}
            exp_annotations: {summary: hotel is using up the error budget of requirement slow, runbook: "docs/runbook.md#contractbudgetburn"}

  - name: mostly inconclusive, but not from sampling
    interval: 1m
    input_series:
      - {series: 'contract_checks_total{job="m", contract="hotel", kind="postcondition", verdict="pass"}', values: 0+10x60}
      - {series: 'contract_checks_total{job="m", contract="hotel", kind="postcondition", verdict="inconclusive"}', values: 0+0x20 100+100x40}
      - {series: 'contract_inconclusive_total{job="m", contract="hotel", reason="probe_status"}', values: 0+0x20 100+100x40}
      - {series: 'contract_checks_total{job="m", contract="sampled", kind="postcondition", verdict="pass"}', values: 0+10x60}
      - {series: 'contract_checks_total{job="m", contract="sampled", kind="postcondition", verdict="inconclusive"}', values: 0+90x60}
      - {series: 'contract_inconclusive_total{job="m", contract="sampled", reason="sampled_out"}', values: 0+90x60}
    alert_rule_test:
      - {eval_time: 30m, alertname: ContractMonitorBlind}
      - eval_time: 31m
        alertname: ContractMonitorBlind
        exp_alerts:
          - exp_labels: {severity: warning, job: m, contract: hotel}
            exp_annotations: {summary: Most checks of hotel are inconclusive, runbook: "docs/runbook.md#contractmonitorblind"}

  - name: one job vanishes while another stays, and a replaced pod is no loss
    interval: 1m
    input_series:
      - {series: 'contract_pending_checks{job="m", instance="a"}', values: 0+0x9 stale}
      - {series: 'contract_pending_checks{job="other", instance="old"}', values: 0+0x4 stale}
      - {series: 'contract_pending_checks{job="other", instance="new"}', values: _x5 0+0x30}
    alert_rule_test:
      - {eval_time: 14m, alertname: ContractMonitorAbsent}
      - eval_time: 15m
        alertname: ContractMonitorAbsent
        exp_alerts:
          - exp_labels: {severity: critical, job: m}
            exp_annotations: &absent {summary: No contract-monitor is being scraped, runbook: "docs/runbook.md#contractmonitorabsent"}

  - name: there never was a monitor
    interval: 1m
    input_series:
      - {series: 'up{job="something"}', values: 1+0x10}
    alert_rule_test:
      - eval_time: 5m
        alertname: ContractMonitorAbsent
        exp_alerts:
          - {exp_labels: {severity: critical}, exp_annotations: *absent}

  - name: a failed reload and a store that is down
    interval: 1m
    input_series:
      - {series: 'contract_last_reload_successful{instance="a"}', values: 1+0x4 0+0x10}
      - {series: 'contract_store_up{instance="a"}', values: 1+0x4 0+0x10}
    alert_rule_test:
      - {eval_time: 6m, alertname: ContractReloadFailed}
      - eval_time: 7m
        alertname: ContractReloadFailed
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a cannot load its contract files, and would not start with them", runbook: "docs/runbook.md#contractreloadfailed"}
      - {eval_time: 5m, alertname: ContractStoreDown}
      - eval_time: 6m
        alertname: ContractStoreDown
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: a cannot reach its store, runbook: "docs/runbook.md#contractstoredown"}
