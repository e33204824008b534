# For four-datacenters.yaml. The first two are the users of the BATE paper's Fig. 1. They leave
# 2 Gbit/s, which is what the third is offered.
- name: user1
  availability: 99%
  bandwidth: [{from: DC1, to: DC4, rate: 6Gbps}]
- name: user2
  availability: 90%
  bandwidth: [{from: DC1, to: DC4, rate: 12Gbps}]
- name: user3
  availability: 90%
  bandwidth: [{from: DC1, to: DC4, rate: 3Gbps}]
