# For any network: eight failures drawn from its own probabilities.
version: 1
name: Failures by chance
schemes: [flexile, teavar, smore]
duration: 33s
seed: 1
events:
  - {at: 1s, draw: 8, every: 4s, for: 3s}
