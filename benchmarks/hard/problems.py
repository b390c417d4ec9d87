"""The nine hard problems. Those in `HELD_OUT` serve only to confirm a finished change."""

from benchmarks.hard.solvers import Premixer, Shaft, Snubber
from benchmarks.hard.untidy import Bracket, Chimney, Choke, Driveline, HeatSink, Pile

TUNING = (Shaft, Premixer, Bracket, HeatSink, Choke, Pile)
HELD_OUT = (Snubber, Chimney, Driveline)
SUITE = {kind.__name__: kind for kind in (*TUNING, *HELD_OUT)}
