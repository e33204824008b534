"""Flexile (Jiang, Li, Rao and Tawarmalani, CoNEXT 2022): the least loss at each class's percentile.

Offline, ``search`` picks for each flow the *critical* scenarios, probable enough together to meet
its target, in which it is promised its class's share of its demand. Online, ``online`` gives
critical flows that share and divides the rest max-min fairly.

The code speaks of a class's *share*, which is 1 - loss, because rates are linear in it.
"""
