_target_: null
scale: null  # unused, so that a sweep can set attack.scale
