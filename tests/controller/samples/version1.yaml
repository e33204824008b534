# The network of version1.state.json. Do not edit it.
version: 1
name: kept
links:
  - {between: [A, B], capacity: 10Mbps, failure_probability: 0.1%}
  - {between: [A, C], capacity: 10Mbps, failure_probability: 0.1%}
  - {between: [B, C], capacity: 10Mbps, failure_probability: 0.1%}
  - {id: spare, between: [B, C], capacity: 10Mbps, failure_probability: 0.1%}
classes:
  - {name: gold, availability: 99%}
flows:
  - {from: A, to: B, class: gold, demand: 6Mbps}
  - {from: A, to: C, class: gold, demand: 6Mbps}
