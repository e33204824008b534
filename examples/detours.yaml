# Two failures in turn, after Fig. 8 of the Lancet paper. A has two short ways out, and a long one
# through D and E. Designing for one failure (`r3`) makes A-B and A-C each other's detour, so
# everything is lost when both are down. `lancet` designs for that pair too, and keeps the long way.
version: 1
name: detours
links:
  - {between: [A, B], capacity: 20Mbps, failure_probability: 1%}
  - {between: [A, C], capacity: 20Mbps, failure_probability: 1%}
  - {between: [B, C], capacity: 20Mbps, failure_probability: 0.1%}
  - {between: [A, D], capacity: 20Mbps, failure_probability: 0.1%}
  - {between: [D, E], capacity: 20Mbps, failure_probability: 0.1%}
  - {between: [E, B], capacity: 20Mbps, failure_probability: 0.1%}
  - {between: [B, F], capacity: 10Mbps, failure_probability: 0.1%}
  - {between: [C, F], capacity: 10Mbps, failure_probability: 0.1%}
classes:
  - {name: gold, availability: 99.995%}
flows:
  - {from: A, to: F, class: gold, demand: 6Mbps}
  - {from: A, to: C, class: gold, demand: 2Mbps}
