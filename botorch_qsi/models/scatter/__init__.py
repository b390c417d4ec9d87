"""The model of a stochastic simulator: the whole law of what a run returns, at each point.

    h(Y) = μ(x) + σ(x) R,    P(R <= r) = Φ(k(r)).

The location μ and the log of the width σ are Gaussian processes (`fields.py`). The scale h and the
shape k are increasing splines (`splines.py`). A result only says in which interval Y fell
(`intervals.py`), so counts, lumps and a bare pass or fail need nothing of their own. All four parts
are fitted together (`likelihood.py`, `fit.py`), and Laplace's method gives their joint doubt. That
makes each quantile of a run Gaussian (`latent.py`).
"""
