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
        exp_alerts:
          - exp_labels: {severity: warning, job: m, instance: a, contract: hotel, requirement: "1.1", operation: pay, kind: postcondition, blame: provider, text: Pay once.}
            exp_annotations: &breach {summary: "hotel broke requirement 1.1: Pay once.", runbook: "docs/runbook.md#contractproviderbreach", runbook_url: "https://git.example.com/contract-monitor/docs/runbook.md#contractproviderbreach"}
      - eval_time: 20m
        alertname: ContractIllegalCallAccepted
        exp_alerts:
          - exp_labels: {severity: critical, job: m, instance: a, contract: hotel, requirement: "1.1", operation: pay, kind: unguarded, blame: provider, text: Pay once.}
            exp_annotations: {summary: "hotel accepted a call against requirement 1.1: Pay once.", runbook: "docs/runbook.md#contractillegalcallaccepted", runbook_url: "https://git.example.com/contract-monitor/docs/runbook.md#contractillegalcallaccepted"}
      - eval_time: 20m
        alertname: ContractRaceDetected
        exp_alerts:
          - exp_labels: {severity: critical, job: m, instance: a, contract: hotel, requirement: "1.1", operation: pay, kind: race, blame: provider, text: Pay once.}
            exp_annotations: {summary: "Overlapping calls to hotel broke requirement 1.1: Pay once.", runbook: "docs/runbook.md#contractracedetected", runbook_url: "https://git.example.com/contract-monitor/docs/runbook.md#contractracedetected"}
      - eval_time: 20m
        alertname: ContractDeadlineMissed
        exp_alerts:
          - exp_labels: {severity: warning, job: m, instance: a, contract: hotel, requirement: "1.1", operation: drop, kind: deadline, blame: provider, text: Pay once.}
            exp_annotations: {summary: "hotel missed a time limit of requirement 1.1: Pay once.", runbook: "docs/runbook.md#contractdeadlinemissed", runbook_url: "https://git.example.com/contract-monitor/docs/runbook.md#contractdeadlinemissed"}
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
      - eval_time: 30m
        alertname: ContractProviderBreach
        exp_alerts:
          - exp_labels: {severity: warning, job: m, instance: new, contract: hotel, requirement: "1.1", operation: pay, kind: postcondition, blame: provider, text: Pay once.}
            exp_annotations: *breach

  - name: a surge of client violations, but not a steady rate
    interval: 1m
    input_series:
      - {series: 'contract_violations_total{job="m", contract="hotel", requirement="1.1", blame="client", action="blocked"}', values: 0+30x100 3600+600x20}
    alert_rule_test:
      - {eval_time: 105m, alertname: ContractClientViolationSurge}
      - eval_time: 106m
        alertname: ContractClientViolationSurge
        exp_alerts:
          - exp_labels: {severity: warning, job: m, contract: hotel, requirement: "1.1", action: blocked}
            exp_annotations: {summary: Clients of hotel break requirement 1.1 far more often than before, runbook: "docs/runbook.md#contractclientviolationsurge", runbook_url: "https://git.example.com/contract-monitor/docs/runbook.md#contractclientviolationsurge"}

  - name: a fast burn and a slow one, but not one within the budget
    interval: 1m
    input_series:
      - {series: 'contract_requirement_verdicts_total{job="m", contract="hotel", requirement="fast", verdict="pass"}', values: 0+1000x700}
      - {series: 'contract_requirement_verdicts_total{job="m", contract="hotel", requirement="fast", verdict="violation"}', values: 0+0x360 100+100x19 2000+0x320}
      - {series: 'contract_requirement_verdicts_total{job="m", contract="hotel", requirement="slow", verdict="pass"}', values: 0+1000x700}
      - {series: 'contract_requirement_verdicts_total{job="m", contract="hotel", requirement="slow", verdict="violation"}', values: 0+0x360 10+10x340}
      - {series: 'contract_requirement_verdicts_total{job="m", contract="hotel", requirement="fine", verdict="pass"}', values: 0+1000x700}
      - {series: 'contract_requirement_verdicts_total{job="m", contract="hotel", requirement="fine", verdict="violation"}', values: 0+1x700}
    alert_rule_test:
      - {eval_time: 370m, alertname: ContractBudgetBurn}
      - eval_time: 371m
        alertname: ContractBudgetBurn
        exp_alerts:
          - exp_labels: {severity: critical, job: m, contract: hotel, requirement: fast}
            exp_annotations: {summary: hotel is using up the error budget of requirement fast, runbook: "docs/runbook.md#contractbudgetburn", runbook_url: "https://git.example.com/contract-monitor/docs/runbook.md#contractbudgetburn"}
      - {eval_time: 570m, alertname: ContractBudgetBurn}
      - eval_time: 580m
        alertname: ContractBudgetBurn
        exp_alerts:
          - exp_labels: {severity: critical, job: m, contract: hotel, requirement: slow}
            exp_annotations: {summary: hotel is using up the error budget of requirement slow, runbook: "docs/runbook.md#contractbudgetburn", runbook_url: "https://git.example.com/contract-monitor/docs/runbook.md#contractbudgetburn"}

  - name: one breach on a quiet service is no burn
    interval: 1m
    input_series:
      - {series: 'contract_requirement_verdicts_total{job="m", contract="hotel", requirement="rare", verdict="pass"}', values: 0+0x60}
      - {series: 'contract_requirement_verdicts_total{job="m", contract="hotel", requirement="rare", verdict="violation"}', values: 0+0x19 1+0x40}
    alert_rule_test:
      - {eval_time: 23m, alertname: ContractBudgetBurn}

  - name: traffic that matches nothing, but not beside some that matches
    interval: 1m
    input_series:
      - {series: 'contract_requests_total{job="m", contract="hotel", operation="unmatched"}', values: 0+60x60}
      - {series: 'contract_requests_total{job="m", contract="hotel", operation="pay"}', values: 0+0x60}
      - {series: 'contract_requests_total{job="m", contract="shop", operation="unmatched"}', values: 0+60x60}
      - {series: 'contract_requests_total{job="m", contract="shop", operation="pay"}', values: 0+1x60}
    alert_rule_test:
      - {eval_time: 10m, alertname: ContractMatchesNothing}
      - eval_time: 11m
        alertname: ContractMatchesNothing
        exp_alerts:
          - exp_labels: {severity: warning, job: m, contract: hotel}
            exp_annotations: {summary: "Traffic flows to hotel, and none of it matches the contract", runbook: "docs/runbook.md#contractmatchesnothing", runbook_url: "https://git.example.com/contract-monitor/docs/runbook.md#contractmatchesnothing"}

  - name: the proxy's own errors, delays and faults
    interval: 1m
    input_series:
      - {series: 'contract_requests_total{instance="a", contract="hotel", outcome="forwarded"}', values: 0+60x60}
      - {series: 'contract_requests_total{instance="a", contract="hotel", outcome="upstream_error"}', values: 0+0x10 60+60x50}
      - {series: 'contract_own_errors_total{instance="a", contract="hotel", status="502"}', values: 0+0x10 60+60x50}
      - {series: 'contract_own_errors_total{instance="a", contract="hotel", status="503"}', values: 0+0x20 30+30x40}
      - {series: 'contract_overhead_seconds_bucket{instance="a", contract="hotel", le="0.25"}', values: 0+60x30 1800+0x30}
      - {series: 'contract_overhead_seconds_bucket{instance="a", contract="hotel", le="1.0"}', values: 0+60x61}
      - {series: 'contract_overhead_seconds_bucket{instance="a", contract="hotel", le="+Inf"}', values: 0+60x61}
      - {series: 'contract_internal_errors_total{instance="a", contract="hotel"}', values: 0+0x49 1+0x10}
    alert_rule_test:
      - {eval_time: 15m, alertname: ContractServiceUnreachable}
      - eval_time: 16m
        alertname: ContractServiceUnreachable
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, contract: hotel}
            exp_annotations: {summary: a answers requests for hotel with 502 or 504, runbook: "docs/runbook.md#contractserviceunreachable", runbook_url: "https://git.example.com/contract-monitor/docs/runbook.md#contractserviceunreachable"}
      - {eval_time: 25m, alertname: ContractMonitorFailingRequests}
      - eval_time: 26m
        alertname: ContractMonitorFailingRequests
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, contract: hotel, status: "503"}
            exp_annotations: {summary: a itself answers requests for hotel with 503, runbook: "docs/runbook.md#contractmonitorfailingrequests", runbook_url: "https://git.example.com/contract-monitor/docs/runbook.md#contractmonitorfailingrequests"}
      - {eval_time: 40m, alertname: ContractMonitorSlow}
      - eval_time: 41m
        alertname: ContractMonitorSlow
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, contract: hotel}
            exp_annotations: {summary: a adds over 250 ms to one request in a hundred for hotel, runbook: "docs/runbook.md#contractmonitorslow", runbook_url: "https://git.example.com/contract-monitor/docs/runbook.md#contractmonitorslow"}
      - {eval_time: 49m, alertname: ContractMonitorInternalErrors}
      - eval_time: 50m
        alertname: ContractMonitorInternalErrors
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, contract: hotel}
            exp_annotations: {summary: a has failed while checking hotel, runbook: "docs/runbook.md#contractmonitorinternalerrors", runbook_url: "https://git.example.com/contract-monitor/docs/runbook.md#contractmonitorinternalerrors"}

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
            exp_annotations: {summary: Most checks of hotel are inconclusive, runbook: "docs/runbook.md#contractmonitorblind", runbook_url: "https://git.example.com/contract-monitor/docs/runbook.md#contractmonitorblind"}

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
            exp_annotations: &absent {summary: No contract-monitor is being scraped, runbook: "docs/runbook.md#contractmonitorabsent", runbook_url: "https://git.example.com/contract-monitor/docs/runbook.md#contractmonitorabsent"}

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
            exp_annotations: {summary: "a cannot load its contract files, and would not start with them", runbook: "docs/runbook.md#contractreloadfailed", runbook_url: "https://git.example.com/contract-monitor/docs/runbook.md#contractreloadfailed"}
      - {eval_time: 5m, alertname: ContractStoreDown}
      - eval_time: 6m
        alertname: ContractStoreDown
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: a cannot reach its store, runbook: "docs/runbook.md#contractstoredown", runbook_url: "https://git.example.com/contract-monitor/docs/runbook.md#contractstoredown"}
