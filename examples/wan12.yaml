# An invented WAN between twelve datacenters on four continents. Sea cables fail more often than
# land routes, and two of them share a landing station. Interactive traffic has the stricter target;
# bulk replication fills the links so far that some failures cannot carry all of it.
version: 1
name: wan12
sites:
  - {name: SEA, position: [47.6, -122.3]}
  - {name: SJC, position: [37.3, -121.9]}
  - {name: DFW, position: [32.9, -97.0]}
  - {name: ORD, position: [42.0, -87.9]}
  - {name: IAD, position: [38.9, -77.5]}
  - {name: DUB, position: [53.4, -6.3]}
  - {name: LON, position: [51.5, -0.1]}
  - {name: FRA, position: [50.1, 8.7]}
  - {name: BOM, position: [19.1, 72.9]}
  - {name: SIN, position: [1.3, 103.8]}
  - {name: TYO, position: [35.7, 139.7]}
  - {name: SYD, position: [-33.9, 151.2]}
links:
  - {between: [SEA, SJC], capacity: 400Gbps, delay: 7ms, failure_probability: 0.05%}
  - {between: [SEA, ORD], capacity: 400Gbps, delay: 18ms, failure_probability: 0.1%}
  - {between: [SJC, DFW], capacity: 400Gbps, delay: 15ms, failure_probability: 0.1%}
  - {between: [DFW, ORD], capacity: 300Gbps, delay: 8ms, failure_probability: 0.05%}
  - {between: [DFW, IAD], capacity: 400Gbps, delay: 12ms, failure_probability: 0.05%}
  - {between: [ORD, IAD], capacity: 400Gbps, delay: 6ms, failure_probability: 0.05%}
  - {between: [IAD, LON], capacity: 300Gbps, delay: 39ms, failure_probability: 0.4%}
  - {between: [ORD, DUB], capacity: 300Gbps, delay: 38ms, failure_probability: 0.3%}
  - {between: [IAD, FRA], capacity: 200Gbps, delay: 43ms, failure_probability: 0.3%}
  - {between: [DUB, LON], capacity: 300Gbps, delay: 3ms, failure_probability: 0.05%}
  - {between: [DUB, FRA], capacity: 200Gbps, delay: 7ms, failure_probability: 0.1%}
  - {between: [LON, FRA], capacity: 400Gbps, delay: 4ms, failure_probability: 0.05%}
  - {between: [FRA, BOM], capacity: 200Gbps, delay: 43ms, failure_probability: 0.5%}
  - {between: [LON, SIN], capacity: 200Gbps, delay: 71ms, failure_probability: 0.5%}
  - {between: [BOM, SIN], capacity: 200Gbps, delay: 25ms, failure_probability: 0.3%}
  - {between: [SIN, TYO], capacity: 200Gbps, delay: 35ms, failure_probability: 0.4%}
  - {between: [SIN, SYD], capacity: 200Gbps, delay: 41ms, failure_probability: 0.2%}
  - {between: [TYO, SEA], capacity: 300Gbps, delay: 50ms, failure_probability: 0.3%}
  - {between: [TYO, SJC], capacity: 200Gbps, delay: 54ms, failure_probability: 0.3%}
  - {between: [SYD, SJC], capacity: 200Gbps, delay: 78ms, failure_probability: 0.2%}
risk_groups:
  - {name: Tokyo landing station, links: [TYO-SEA, TYO-SJC], failure_probability: 0.01%}
classes:
  - {name: interactive, availability: 99.9%}
  - {name: bulk, availability: 99%}
flows:
  - {from: IAD, to: LON, class: interactive, demand: 60Gbps}
  - {from: LON, to: IAD, class: interactive, demand: 60Gbps}
  - {from: IAD, to: FRA, class: interactive, demand: 50Gbps}
  - {from: FRA, to: IAD, class: interactive, demand: 50Gbps}
  - {from: SJC, to: IAD, class: interactive, demand: 80Gbps}
  - {from: IAD, to: SJC, class: interactive, demand: 80Gbps}
  - {from: SEA, to: TYO, class: interactive, demand: 50Gbps}
  - {from: TYO, to: SEA, class: interactive, demand: 50Gbps}
  - {from: SIN, to: BOM, class: interactive, demand: 40Gbps}
  - {from: BOM, to: SIN, class: interactive, demand: 40Gbps}
  - {from: SYD, to: SJC, class: interactive, demand: 40Gbps}
  - {from: SJC, to: SYD, class: interactive, demand: 40Gbps}
  - {from: FRA, to: SIN, class: interactive, demand: 40Gbps}
  - {from: SIN, to: FRA, class: interactive, demand: 40Gbps}
  - {from: ORD, to: DFW, class: interactive, demand: 60Gbps}
  - {from: DFW, to: ORD, class: interactive, demand: 60Gbps}
  - {from: DUB, to: ORD, class: interactive, demand: 40Gbps}
  - {from: ORD, to: DUB, class: interactive, demand: 40Gbps}
  - {from: TYO, to: SIN, class: interactive, demand: 40Gbps}
  - {from: SIN, to: TYO, class: interactive, demand: 40Gbps}
  - {from: SEA, to: DUB, class: bulk, demand: 170Gbps}
  - {from: DUB, to: SEA, class: bulk, demand: 170Gbps}
  - {from: SJC, to: FRA, class: bulk, demand: 130Gbps}
  - {from: FRA, to: SJC, class: bulk, demand: 130Gbps}
  - {from: DFW, to: LON, class: bulk, demand: 155Gbps}
  - {from: LON, to: DFW, class: bulk, demand: 155Gbps}
  - {from: IAD, to: SIN, class: bulk, demand: 105Gbps}
  - {from: SIN, to: IAD, class: bulk, demand: 105Gbps}
  - {from: ORD, to: TYO, class: bulk, demand: 155Gbps}
  - {from: TYO, to: ORD, class: bulk, demand: 155Gbps}
  - {from: BOM, to: DUB, class: bulk, demand: 105Gbps}
  - {from: DUB, to: BOM, class: bulk, demand: 105Gbps}
  - {from: SYD, to: TYO, class: bulk, demand: 105Gbps}
  - {from: TYO, to: SYD, class: bulk, demand: 105Gbps}
  - {from: SEA, to: DFW, class: bulk, demand: 180Gbps}
  - {from: DFW, to: SEA, class: bulk, demand: 180Gbps}
