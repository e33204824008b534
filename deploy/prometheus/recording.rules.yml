# Only the leader exports the network's state. These rules drop `instance`, so that a series goes on
# when another replica takes over.
groups:
  - name: nines-recording
    rules:
      - record: class:nines_error_budget:ratio
        expr: min without (instance) (nines_class_error_budget_ratio)

      # At a burn rate of 1, the budget lasts exactly its 30 days. The fall is taken from the window's
      # peak, because the budget also jumps up when a bad day leaves the 30.
      - record: class:nines_error_budget:burn_rate5m
        expr: |
          (max_over_time(class:nines_error_budget:ratio[5m]) - class:nines_error_budget:ratio)
          * 30 * 24 * 12
      - record: class:nines_error_budget:burn_rate1h
        expr: |
          (max_over_time(class:nines_error_budget:ratio[1h]) - class:nines_error_budget:ratio)
          * 30 * 24

      - record: class:nines_flow_measured_loss:max
        expr: max without (instance, source, target) (nines_flow_measured_loss_ratio)

      # Loss that the controller did not intend. A minute's mean evens out counters that are read at
      # different moments at a flow's two ends.
      - record: class:nines_flow_excess_loss:max1m
        expr: |
          max without (instance, source, target) (
            avg_over_time(nines_flow_measured_loss_ratio[1m]) - avg_over_time(nines_flow_loss_ratio[1m])
          )

      - record: link:nines_link_utilisation:max
        expr: max without (instance, source, target) (nines_link_utilisation_ratio)

      - record: link:nines_link_failures:increase10m
        expr: sum without (instance) (increase(nines_link_failures_total[10m]))

      - record: site:nines_site_agents:max
        expr: max without (instance) (nines_site_agents)
