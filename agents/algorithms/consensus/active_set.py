"""One bus's guess at which of its constraints bind at the optimum, and how it corrects that."""

import math

from agents.algorithms.consensus.elimination import Response
from agents.algorithms.consensus.site import Site

# An inverter's states, in the order in which a rising price takes it through them.
AT_MINIMUM, ABSORBING, IDLE, INJECTING, AT_MAXIMUM = range(-2, 3)
# A bus's voltage.
AT_LOWER_LIMIT, BETWEEN_LIMITS, AT_UPPER_LIMIT = range(-1, 2)


def inverter_state(site: Site, q_kvar: float) -> int:
    if not site.headroom_kvar or (site.price and not q_kvar):
        return IDLE
    if abs(q_kvar) >= site.headroom_kvar:
        return AT_MAXIMUM if q_kvar > 0.0 else AT_MINIMUM
    return ABSORBING if q_kvar < 0.0 else INJECTING


def is_free(state: int) -> bool:
    return state in (ABSORBING, INJECTING)


def held_kvar(site: Site, state: int) -> float:
    """The setpoint of an inverter that is not free."""
    return site.headroom_kvar * state / AT_MAXIMUM


def inverter_response(site: Site, state: int, q_kvar: float, tether: float) -> Response:
    """A free inverter is tied faintly to `q_kvar`, which picks the nearest of equal optima."""
    if is_free(state):
        return Response(a=1.0 / tether, d=site.load_kvar - q_kvar + state * site.price / tether)
    return Response(d=site.load_kvar - held_kvar(site, state))


def voltage_response(site: Site, state: int, spring: float) -> Response:
    """A stiff spring holds a voltage at its limit, so that no guess makes the system singular."""
    if state == BETWEEN_LIMITS:
        return Response(c=site.weight)
    return Response(c=site.weight + spring, e=-spring * limit_u(site, state))


def limit_u(site: Site, state: int) -> float:
    return site.u_max if state == AT_UPPER_LIMIT else site.u_min


def corrected_inverter(
    site: Site, state: int, q_kvar: float, lam: float, slack_kvar: float, slack_price: float
) -> int:
    """The same state if the setpoint and the price agree with it, or else the next one over."""
    headroom, price = site.headroom_kvar, site.price
    if not headroom:
        return IDLE
    if is_free(state):
        if abs(q_kvar) > headroom + slack_kvar and (q_kvar * state > 0.0 or not price):
            return int(math.copysign(AT_MAXIMUM, q_kvar))
        return IDLE if price and q_kvar * state < -slack_kvar else state
    if state == IDLE:
        return int(math.copysign(INJECTING, lam)) if abs(lam) > price + slack_price else IDLE
    direction = state // AT_MAXIMUM
    return direction if lam * direction < price - slack_price else state
