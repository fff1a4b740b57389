"""The parts of `estimate`, the maximum-likelihood fit of plane waves.

Inside this package lengths are in radians (κ × metres), the data has unit power, and whatever
exists at both ends is indexed by `RX` or `TX`.
"""
