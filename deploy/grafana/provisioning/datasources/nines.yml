# Leave this file out if Grafana already knows your Prometheus: each dashboard has a selector.
apiVersion: 1
datasources:
  - name: Nines Prometheus
    uid: nines-prometheus
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
    jsonData:
      timeInterval: 10s
