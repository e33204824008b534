# One job for each network, with all of its controller's replicas as targets. The rules and
# dashboards tell networks apart by job, and expect its name to start with "nines".
global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files:
  - "*.rules.yml"

scrape_configs:
  - job_name: nines
    static_configs:
      - targets: ["127.0.0.1:9991"]
