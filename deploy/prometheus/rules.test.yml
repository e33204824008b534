# promtool test rules rules.test.yml
rule_files: [recording.rules.yml, alerts.rules.yml]
evaluation_interval: 30s
group_eval_order:
  [nines-recording, nines-promises, nines-network, nines-controller, nines-dependencies]

tests:
  - name: a healthy network raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="nines", instance="a"}', values: 1x20}
      - {series: 'up{job="nines", instance="b"}', values: 1x20}
      - {series: 'up{job="other", instance="c"}', values: 0x20}
      - {series: 'nines_leader{job="nines", instance="a"}', values: 1x20}
      - {series: 'nines_leader{job="nines", instance="b"}', values: 0x20}
      - {series: 'nines_plan_age_seconds{job="nines", instance="a"}', values: 200x20}
      - {series: 'nines_network_file_ok{job="nines", instance="a"}', values: 1x20}
      - {series: 'nines_network_file_held{job="nines", instance="a"}', values: 0x20}
      - {series: 'nines_allocation_fallback{job="nines", instance="a"}', values: 0x20}
      - {series: 'nines_requests_unkept{job="nines", instance="a"}', values: 0x20}
      - {series: 'nines_store_ok{job="nines", instance="a"}', values: 1x20}
      - {series: 'nines_class_planned_loss_ratio{class="gold"}', values: 0x20}
      - {series: 'nines_class_flows_below_promise{class="gold"}', values: 0x20}
      - {series: 'nines_class_error_budget_ratio{class="gold"}', values: 0.4x20}
      - {series: 'nines_link_state{link="A-B", state="drained"}', values: 1x20}
      - {series: 'nines_link_state{link="A-B", state="down"}', values: 0x20}
      - {series: 'nines_link_failures_total{link="A-B"}', values: 7x20}
      - {series: 'nines_site_connected{site="A"}', values: 1x20}
      - {series: 'nines_site_in_sync{site="A"}', values: 1x20}
      - {series: 'nines_site_agents{site="A"}', values: 2x20}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}

  - name: a promise at risk is not forgotten when the leader changes
    interval: 1m
    input_series:
      - {series: 'nines_class_planned_loss_ratio{instance="a", class="gold"}', values: 0.25x5 stale}
      - {series: 'nines_class_planned_loss_ratio{instance="b", class="gold"}', values: _x6 0.25x5}
    alert_rule_test:
      - {alertname: NinesPromiseAtRisk, eval_time: 9m}
      - alertname: NinesPromiseAtRisk
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, class: gold}
            exp_annotations:
              summary: The plan for gold leaves a flow 25% short at the class's availability.

  - name: an outage of ten minutes at 99.9% burns the budget, then ends
    interval: 1m
    input_series:
      - {series: 'nines_class_flows_below_promise{class="gold"}', values: 0x4 2x9 0x10}
      - {series: 'nines_class_error_budget_ratio{class="gold"}', values: 0.2x4 0.2-0.023x10 -0.03x9}
    alert_rule_test:
      - {alertname: NinesFlowsBelowPromise, eval_time: 5m}
      - alertname: NinesFlowsBelowPromise
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, class: gold}
            exp_annotations: {summary: "Flows of gold that get less than the plan promised: 2."}
      - {alertname: NinesErrorBudgetBurning, eval_time: 5m}
      - alertname: NinesErrorBudgetBurning
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, class: gold}
            exp_annotations: {summary: gold has spent over 2% of its error budget in an hour.}
      - {alertname: NinesErrorBudgetBurning, eval_time: 21m}
      - {alertname: NinesErrorBudgetSpent, eval_time: 13m}
      - alertname: NinesErrorBudgetSpent
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, class: gold}
            exp_annotations:
              summary: A flow of gold has missed its availability over the last 30 days.

  - name: a blip that costs 1% of the budget pages nobody
    interval: 1m
    input_series:
      - {series: 'nines_class_error_budget_ratio{class="gold"}', values: 1x4 0.99x5}
    alert_rule_test:
      - {alertname: NinesErrorBudgetBurning, eval_time: 6m}

  - name: only loss beyond the allocation's counts
    interval: 30s
    input_series:
      - {series: 'nines_flow_loss_ratio{class="gold", source="A"}', values: 0x10}
      - {series: 'nines_flow_measured_loss_ratio{class="gold", source="A"}', values: 0.25x10}
      - {series: 'nines_flow_loss_ratio{class="bulk", source="A"}', values: 0.5x10}
      - {series: 'nines_flow_measured_loss_ratio{class="bulk", source="A"}', values: 0.52x10}
    alert_rule_test:
      - {alertname: NinesLossAbovePlan, eval_time: 1m}
      - alertname: NinesLossAbovePlan
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, class: gold}
            exp_annotations:
              summary: A flow of gold loses 25% of its traffic beyond what was allocated away.

  - name: one link fails twice, and another flaps
    interval: 1m
    input_series:
      - {series: 'nines_link_state{link="A-B", state="down"}', values: 0 1 0 1 0x10}
      - {series: 'nines_link_failures_total{link="A-B"}', values: 0 1 1 2 2x10}
      - {series: 'nines_link_failures_total{link="A-C"}', values: 0 1 2 3 3x10}
    alert_rule_test:
      - alertname: NinesLinkDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, link: A-B}
            exp_annotations: {summary: Link A-B is down.}
      - {alertname: NinesLinkDown, eval_time: 2m}
      - alertname: NinesLinkFlapping
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, link: A-C}
            exp_annotations: {summary: Link A-C has failed three times or more in ten minutes.}
      - {alertname: NinesLinkFlapping, eval_time: 14m}

  - name: A loses its broker, which is one alert and not three; B loses an agent and refuses an intent
    interval: 1m
    input_series:
      - {series: 'nines_site_connected{site="A"}', values: 1 0x4}
      - {series: 'nines_site_in_sync{site="A"}', values: 1 0x4}
      - {series: 'nines_site_agents{site="A"}', values: 1 0x4}
      - {series: 'nines_site_connected{site="B"}', values: 1x5}
      - {series: 'nines_site_in_sync{site="B"}', values: 1 0x4}
      - {series: 'nines_site_agents{site="B"}', values: 3 2x4}
    alert_rule_test:
      - {alertname: NinesBrokerGone, eval_time: 1m}
      - alertname: NinesBrokerGone
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, site: A}
            exp_annotations: {summary: The broker at A is not connected.}
      - alertname: NinesAgentGone
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, site: B}
            exp_annotations: {summary: "B lacks an agent. Still connected: 2."}
      - alertname: NinesSiteOutOfSync
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, site: B}
            exp_annotations: {summary: B has not applied its newest intent.}

  - name: east has only a standby, west is unreachable, and north has lost its standby
    interval: 1m
    input_series:
      - {series: 'up{job="nines-east", instance="a"}', values: 1x6}
      - {series: 'nines_leader{job="nines-east", instance="a"}', values: 0x6}
      - {series: 'up{job="nines-west", instance="b"}', values: 0x6}
      - {series: 'up{job="nines-north", instance="c"}', values: 1x6}
      - {series: 'nines_leader{job="nines-north", instance="c"}', values: 1x6}
      - {series: 'up{job="nines-north", instance="d"}', values: 0x6}
    alert_rule_test:
      - alertname: NinesNoLeader
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, job: nines-east}
            exp_annotations: {summary: No controller of nines-east is in charge.}
          - exp_labels: {severity: critical, job: nines-west}
            exp_annotations: {summary: No controller of nines-west is in charge.}
      - alertname: NinesReplicaDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: nines-north, instance: d}
            exp_annotations: {summary: The standby at d does not answer.}

  - name: east never plans, and west has stopped and has a bad file
    interval: 1m
    input_series:
      - {series: 'nines_leader{job="nines-east"}', values: 1x25}
      - {series: 'nines_leader{job="nines-west"}', values: 1x25}
      - {series: 'nines_plan_age_seconds{job="nines-west"}', values: 0+60x25}
      - {series: 'nines_network_file_ok{job="nines-west"}', values: 0x25}
    alert_rule_test:
      - alertname: NinesNoPlan
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, job: nines-east}
            exp_annotations: {summary: The controller of nines-east has made no plan.}
      - {alertname: NinesPlanStale, eval_time: 20m}
      - alertname: NinesPlanStale
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: nines-west}
            exp_annotations: {summary: The plan of nines-west is 25m 0s old.}
      - alertname: NinesNetworkFileRefused
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: nines-west}
            exp_annotations:
              summary: The network file of nines-west is invalid, and its last valid version applies.

  # The clock starts at 0. The CA has 30 days and 10 minutes left; A's has a day, and is renewed.
  - name: certificates near their end, on any replica
    interval: 1m
    input_series:
      - series: 'nines_certificate_expiry_timestamp_seconds{instance="a", certificate="ca"}'
        values: 300000000x20
      - series: 'nines_certificate_expiry_timestamp_seconds{instance="b", certificate="ca"}'
        values: 2592600x20
      - series: 'nines_certificate_expiry_timestamp_seconds{certificate="broker", site="A"}'
        values: 86400x7 70000000x12
    alert_rule_test:
      - alertname: NinesCertificateExpiryImminent
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, certificate: broker, site: A}
            exp_annotations:
              summary: The broker certificate of A has expired, or will within 3 days.
      - {alertname: NinesCertificateExpiring, eval_time: 14m}
      - alertname: NinesCertificateExpiring
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, certificate: ca}
            exp_annotations: {summary: The ca certificate has less than 30 days left.}
      - {alertname: NinesCertificateExpiryImminent, eval_time: 16m}

  - name: etcd fills up; one member is down, and one is only cut off from a standby
    interval: 1m
    input_series:
      - {series: 'nines_etcd_database_bytes{instance="a", member="x"}', values: 50+5x10}
      - {series: 'nines_etcd_quota_bytes{instance="a", member="x"}', values: 100x10}
      - {series: 'nines_etcd_out_of_space{job="nines", instance="a", member="x"}', values: 0x9 1x2}
      - {series: 'nines_store_ok{instance="a"}', values: 1 0 1x7 0x2}
      - {series: 'nines_etcd_member_up{instance="a", member="x"}', values: 1x12}
      - {series: 'nines_etcd_member_up{instance="b", member="x"}', values: 0x12}
      - {series: 'nines_etcd_member_up{instance="a", member="y"}', values: 0x12}
    alert_rule_test:
      - {alertname: NinesEtcdFillingUp, eval_time: 6m}
      - alertname: NinesEtcdFillingUp
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, member: x}
            exp_annotations: {summary: etcd at x is at 85% of its quota.}
      - {alertname: NinesEtcdFull, eval_time: 9m}
      - alertname: NinesEtcdFull
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: nines}
            exp_annotations: {summary: "The etcd of nines is full, and no standby can be elected."}
      - {alertname: NinesStoreFailing, eval_time: 90s}
      - alertname: NinesStoreFailing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: The controller at a cannot use its store.}
      - alertname: NinesEtcdMemberDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, member: "y"}
            exp_annotations: {summary: etcd at y answers no replica.}

  - name: a held file, a fallback and unkept requests, each after a blip that raises nothing
    interval: 30s
    input_series:
      - {series: 'nines_network_file_held{job="nines", instance="a"}', values: 0 1 1 0 1x4 0}
      - {series: 'nines_allocation_fallback{job="nines", instance="a"}', values: 0 1 1 0 1x4 0}
      - {series: 'nines_requests_unkept{job="nines", instance="a"}', values: 0 1 1 0 2x4 0}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 1m, exp_samples: []}
      - {expr: ALERTS, eval_time: 5m, exp_samples: []}
    alert_rule_test:
      - alertname: NinesNetworkFileHeld
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: nines}
            exp_annotations: {summary: A change that removes much of nines waits to be confirmed.}
      - alertname: NinesAllocationFallback
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: nines}
            exp_annotations: {summary: "The solver failed, and nines runs on a fallback allocation."}
      - alertname: NinesRequestUnkept
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: nines}
            exp_annotations: {summary: "Admitted requests that can no longer be promised: 2."}
