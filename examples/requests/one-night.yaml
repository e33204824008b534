# For four-datacenters.yaml, with every key. The backup and the broadcast both need the reliable
# path, and can have it because one ends as the other starts.
version: 1
requests:
  - name: database
    availability: 99.99%
    bandwidth:
      - {from: DC1, to: DC4, rate: 2Gbps}
      - {from: DC4, to: DC1, rate: 1Gbps}
    price: 9000
    refunds:
      - {below: 99.99%, refund: 10%}
      - {below: 99%, refund: 30%}
      - {below: 95%, refund: 100%}
    ports: 5432
  - name: broadcast
    availability: 99.5%
    bandwidth: [{from: DC1, to: DC4, rate: 8Gbps}]
    price: 2500
    refunds: [{below: 99.5%, refund: 25%}]
    start: 2040-06-01T18:00Z
    end: 2040-06-01T22:00Z
    ports: 5000-5015
  - name: backup
    availability: 99%
    bandwidth: [{from: DC1, to: DC4, rate: 8Gbps}]
    price: 400
    start: 2040-06-01T22:00Z
    duration: 6h
