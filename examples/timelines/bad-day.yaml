# For example:wan12. One event of each kind, with time between them for the loss to settle.
version: 1
name: A bad day
schemes: [flexile, smore]
duration: 45s
events:
  - {at: 2s, fail: IAD-LON, for: 3s}
  - {at: 7s, fail: {risk_group: Tokyo landing station}, silent: true, for: 4s}
  - {at: 13s, fail: {site: DUB}}
  - {at: 16s, restore: {site: DUB}}
  - {at: 18s, flap: LON-SIN, every: 1s, times: 3}
  - {at: 23s, degrade: IAD-LON, loss: 10%, for: 3s}
  - {at: 28s, resize: IAD-LON, capacity: 100Gbps}
  - {at: 36s, demand: {class: bulk, scale: 130%}}
