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
# States above which a sparse model is never made dense unasked. Up to here the dense methods take
# seconds, and their bounds are proofs.
LARGE_ORDER = 2000
# States up to which the dense route takes minutes, and may stand in for a low-rank one that fails.
AFFORDABLE_ORDER = 5000
# States below which Hammarling's method takes a fraction of a second, and is the more robust.
ITERATED_ORDER = 700
# States, in all and for each input and output, above which the default tries a low-rank projection
# of a model that is mostly zeros. Below them the dense route is as quick.
PROJECTED_ORDER, PROJECTED_PER_SIGNAL = 150, 20
# States up to which the default starts a plain model by LMIs too. Beyond, measuring what their
# pre-reduction lost costs more than all the rest.
LMI_START = 400
# Subsystems times the cube of a loop's states, up to which level sets find the peaks at its ports.
PORT_LEVEL_SETS = 4e7
# States above which a subsystem of a large loop gets a stand-in, and the most that this may have.
STAND_IN_ORDER, STAND_IN_STATES = 200, 160
# States up to which a stand-in's error gets a dense proof unasked.
STAND_IN_PROOF = 1000
# Subsystems above which a loop is evaluated by sparse solves, and no longer as one dense matrix.
NETWORK_PARTS = 12
# States above which its starts are measured that way too.
NETWORK_ORDER = 120
# States up to which a floor is sought. Its check then takes minutes.
FLOOR_ORDER = 700
# The seconds that a floor may take where it was not asked for.
QUICK_FLOOR = 3.0
