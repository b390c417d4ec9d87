"""The model of several levels of fidelity: recursive co-kriging [LeGratiet2014].

Each level is a multiple of the one below, plus a difference. On a shared scale z of the output,

    z_fine(x) = ρ z_coarse(x) + δ(x, z_coarse(x)).

The difference δ gets the usual search for a structure, with the coarse prediction as one more
input. So it can be a factor, or large in part of the box only. A model of the fine runs alone
competes with it, in case the coarse ones are no help. `link.py` fits one level, `cokriging.py`
conditions on the runs of all levels at once, so that they need not be nested, and `recipe.py`
goes up the levels.

References

.. [LeGratiet2014] L. Le Gratiet and J. Garnier. Recursive co-kriging model for design of computer
    experiments with multiple levels of fidelity. Int. J. for Uncertainty Quantification.
"""
