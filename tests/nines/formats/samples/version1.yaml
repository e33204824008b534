# Every key of version 1. Later releases must keep opening this file: do not edit it.
version: 1
name: everything
policy: {cutoff: 1e-7, strict_priority: false, gamma: 50%, margin: 0.2, failures: 2}
sites:
  - {name: NO, prefix: 10.1.0.0/16, position: [59.9, 10.7], failure_probability: 1e-5}
  - {name: 010, prefix: 10.2.0.0/16, mtbf: 9999h, mttr: 1h}
  - {name: São Paulo, prefix: 10.3.0.0/16}
links:
  - {between: [NO, 010], capacity: 10Gbps, failure_probability: 0.1%, sublinks: 2, metric: 5}
  - {id: spare, between: [NO, 010], capacity: 2500, mtbf: 999h, mttr: 1h, directed: true}
  - {between: [010, São Paulo], capacity: 10G, delay: 48.5ms, unit_cost: 2, fixed_cost: 100}
  - between: [NO, São Paulo]
    capacity: 1.5 Gbit/s
    failure_probability: 0.002
classes:
  - {name: gold, availability: 99.9, dscp: 40, weight: 10, tunnels: {shortest: 2}}
  - {name: bulk, availability: 99%, weight: 1, tunnels: {disjoint: 2}}
flows:
  - {from: NO, to: 010, class: gold, demand: 4Gbps, tunnels: [[spare], NO > São Paulo > 010]}
  - {from: São Paulo, to: NO, class: bulk, demand: 2Gbps}
risk_groups:
  - {name: duct, links: [NO-010, spare], failure_probability: 1e-4}
  - name: storm
    outcomes:
      - {failed: ["NO-010#1"], probability: 2e-4}
      - {failed: [São Paulo-NO], probability: 1e-4}
matrices:
  - {name: day, probability: 0.75}
  - {name: night, probability: 0.25, scale: 0.5, flows: [{from: NO, to: 010, class: gold, demand: 1G}]}
scenarios:
  - {failed: [], probability: 0.99}
  - {failed: [spare], probability: 0.0099}
