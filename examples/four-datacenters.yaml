# The motivating example of the BATE paper (Fig. 1): two paths from DC1 to DC4, one up 96% of the
# time and one 99.9%. It has no standing flows; requests/two-users.yaml asks for its bandwidth.
version: 1
name: four-datacenters
links:
  - {between: [DC1, DC2], capacity: 10Gbps, failure_probability: 4%}
  - {between: [DC2, DC4], capacity: 10Gbps, failure_probability: 0.0001%}
  - {between: [DC1, DC3], capacity: 10Gbps, failure_probability: 0.1%}
  - {between: [DC3, DC4], capacity: 10Gbps, failure_probability: 0.0001%}
