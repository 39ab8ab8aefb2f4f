"""The sizes at which a call changes its route. Tests set them, so read them as `limits.NAME`."""

# States up to which the bounded-real proof takes a fraction of a second, and a few minutes.
CHEAP_PROOF, QUICK_PROOF = 100, 2000
# States up to which a model's own norm and poles are cheap enough to find for a remark.
CHEAP_REMARK = 500
# Operations per solver iteration above which the default does not wait for the LMIs: about 85
# states. The second is for its quick start by LMIs: about 35 states.
LMI_WORK, QUICK_LMI_WORK = 1.4e11, 7e8
# States up to which a network's LMIs start from exact Gramians, and not from a sketch.
EXACT_GRAMIANS = 500
# Ports of reduced subsystems times the square of the states, for a second's work on side effects.
QUICK_SIDE_EFFECTS = 2e5
