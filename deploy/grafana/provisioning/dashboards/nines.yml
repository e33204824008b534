apiVersion: 1
providers:
  - name: nines
    folder: Nines
    type: file
    options:
      path: /etc/grafana/dashboards/nines
