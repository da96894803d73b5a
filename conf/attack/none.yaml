_target_: null
# Unused, so that a sweep can set them.
scale: null
around: self
relative: false
shape: null
