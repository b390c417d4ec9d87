"""The kinds of feature that the search proposes, and that a stored fit may hold."""

from botorch_qsi.models.features.jump import Jump
from botorch_qsi.models.features.modes import Modes
from botorch_qsi.models.features.peak import Peak
from botorch_qsi.models.features.proposals import OptionalFeature
from botorch_qsi.models.features.ridges import Ridges

# These are looked for in the raw results, as a fit without them shows nothing to build on.
SOUGHT_AFRESH: tuple[type[OptionalFeature], ...] = (Jump, Modes)
# These are added to the best fit one step at a time, for as long as that helps.
GROWN: tuple[type[OptionalFeature], ...] = (Ridges, Jump)
KINDS: tuple[type[OptionalFeature], ...] = (*dict.fromkeys(SOUGHT_AFRESH + GROWN), Peak)
