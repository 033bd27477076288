"""A local integral controller, as the smallest example of a controller.

Each inverter pulls its own voltage towards 1 pu, with no dead band and no messages:

    q ← clip(q + gain·period·rating·(1 − v))
"""

from varmesh.plugins import Action, Controller, Inbox, Measurement, Parameter


class Integral(Controller):
    gain = Parameter(1.0, "Ratings per second, for each pu of error.", at_least=0)

    def step(self, measured: Measurement | None, inbox: Inbox) -> Action:
        if measured is None:
            return Action()
        step = self.gain * self.rules.period_s
        ratings_kva = [each.rating_kva for each in self.bus.control_data if each.rating_kva]
        # Starting from what an inverter really gives keeps the sum from winding up at its limit.
        return Action(
            [
                own.q_kvar + step * rating_kva * (1.0 - own.v_pu)
                for own, rating_kva in zip(measured.inverters, ratings_kva, strict=True)
            ]
        )
