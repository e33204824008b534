# The motivating example of the Flexile paper (Fig. 1). Each flow has a direct link that is up 99%
# of the time, so both promises can be kept; sharing every shortage equally breaks both.
version: 1
name: triangle
links:
  - {between: [A, B], capacity: 10Mbps, failure_probability: 1%}
  - {between: [A, C], capacity: 10Mbps, failure_probability: 1%}
  - {between: [B, C], capacity: 10Mbps, failure_probability: 1%}
classes:
  - {name: gold, availability: 99%}
flows:
  - {from: A, to: B, class: gold, demand: 10Mbps}
  - {from: A, to: C, class: gold, demand: 10Mbps}
