"""The paper's ADMM-noV: ADMM on the flows alone."""

from agents.algorithms.admm.rounds import Admm


class AdmmNoV(Admm):
    """Minimises the loss with no regard to voltages, so its answer may break a limit."""

    holds_limits = False
    weighs_preferences = False
