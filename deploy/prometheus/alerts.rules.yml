# docs/monitoring.md says what to do about each alert.
groups:
  - name: nines-promises
    rules:
      - alert: NinesPromiseAtRisk
        expr: max without (instance) (nines_class_planned_loss_ratio) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            The plan for {{ $labels.class }} leaves a flow {{ $value | humanizePercentage }} short
            at the class's availability.

      - alert: NinesFlowsBelowPromise
        expr: max without (instance) (nines_class_flows_below_promise) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Flows of {{ $labels.class }} that get less than the plan promised: {{ $value }}."

      # 2% of the budget has gone in an hour, and it is still going.
      - alert: NinesErrorBudgetBurning
        expr: |
          class:nines_error_budget:burn_rate1h > 14.4 and class:nines_error_budget:burn_rate5m > 14.4
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.class }} has spent over 2% of its error budget in an hour."

      - alert: NinesErrorBudgetSpent
        expr: class:nines_error_budget:ratio < 0
        labels: {severity: warning}
        annotations:
          summary: "A flow of {{ $labels.class }} has missed its availability over the last 30 days."

      - alert: NinesLossAbovePlan
        expr: class:nines_flow_excess_loss:max1m > 0.05
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: >-
            A flow of {{ $labels.class }} loses {{ $value | humanizePercentage }} of its traffic
            beyond what was allocated away.

      - alert: NinesRequestUnkept
        expr: max without (instance) (nines_requests_unkept) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Admitted requests that can no longer be promised: {{ $value }}."

  - name: nines-network
    rules:
      # It does not wait: the controller has already moved traffic off the link.
      - alert: NinesLinkDown
        expr: max without (instance, state) (nines_link_state{state="down"}) == 1
        labels: {severity: warning}
        annotations:
          summary: Link {{ $labels.link }} is down.

      - alert: NinesLinkFlapping
        expr: link:nines_link_failures:increase10m >= 3
        labels: {severity: warning}
        annotations:
          summary: Link {{ $labels.link }} has failed three times or more in ten minutes.

      - alert: NinesBrokerGone
        expr: max without (instance) (nines_site_connected) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The broker at {{ $labels.site }} is not connected.

      - alert: NinesAgentGone
        expr: |
          (
            site:nines_site_agents:max == 0
            or site:nines_site_agents:max < max_over_time(site:nines_site_agents:max[1h])
          )
          and max without (instance) (nines_site_connected) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.site }} lacks an agent. Still connected: {{ $value }}."

      - alert: NinesSiteOutOfSync
        expr: max without (instance) (nines_site_in_sync == 0 and nines_site_connected == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.site }} has not applied its newest intent."

  - name: nines-controller
    rules:
      - alert: NinesNoLeader
        expr: group by (job) (up{job=~"nines.*"}) unless on (job) nines_leader == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: No controller of {{ $labels.job }} is in charge.

      - alert: NinesReplicaDown
        expr: up{job=~"nines.*"} == 0 and on (job) nines_leader == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The standby at {{ $labels.instance }} does not answer.

      - alert: NinesNoPlan
        expr: max without (instance) (nines_leader == 1 unless nines_plan_age_seconds)
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The controller of {{ $labels.job }} has made no plan.

      # Four times the default --replan-interval, which leaves room for the default --plan-timeout.
      - alert: NinesPlanStale
        expr: min without (instance) (nines_plan_age_seconds) > 1200
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The plan of {{ $labels.job }} is {{ $value | humanizeDuration }} old.

      - alert: NinesNetworkFileRefused
        expr: min without (instance) (nines_network_file_ok) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The network file of {{ $labels.job }} is invalid, and its last valid version applies.

      - alert: NinesNetworkFileHeld
        expr: max without (instance) (nines_network_file_held) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A change that removes much of {{ $labels.job }} waits to be confirmed.

      - alert: NinesAllocationFallback
        expr: max without (instance) (nines_allocation_fallback) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The solver failed, and {{ $labels.job }} runs on a fallback allocation.

  - name: nines-dependencies
    rules:
      - alert: NinesCertificateExpiring
        expr: min without (instance) (nines_certificate_expiry_timestamp_seconds) - time() < 30 * 86400
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            The {{ $labels.certificate }} certificate{{ with $labels.site }} of {{ . }}{{ end }}
            has less than 30 days left.

      - alert: NinesCertificateExpiryImminent
        expr: min without (instance) (nines_certificate_expiry_timestamp_seconds) - time() < 3 * 86400
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: >-
            The {{ $labels.certificate }} certificate{{ with $labels.site }} of {{ . }}{{ end }}
            has expired, or will within 3 days.

      - alert: NinesStoreFailing
        expr: nines_store_ok == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The controller at {{ $labels.instance }} cannot use its store.

      - alert: NinesEtcdMemberDown
        expr: max without (instance) (nines_etcd_member_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: etcd at {{ $labels.member }} answers no replica.

      - alert: NinesEtcdFillingUp
        expr: max without (instance) (nines_etcd_database_bytes / nines_etcd_quota_bytes) >= 0.8
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: etcd at {{ $labels.member }} is at {{ $value | humanizePercentage }} of its quota.

      - alert: NinesEtcdFull
        expr: max without (instance, member) (nines_etcd_out_of_space) == 1
        labels: {severity: critical}
        annotations:
          summary: The etcd of {{ $labels.job }} is full, and no standby can be elected.
