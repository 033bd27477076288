"""What passes between neighbouring agents, apart from the algorithms' own messages."""

from typing import NamedTuple

from msgspec import Struct

from protocol.codec import Message, wire


class Envelope(Struct, gc=False):
    """A message and the solve that it belongs to."""

    step: int  # counts sets of measurements
    attempt: int  # counts fresh starts, such as after a crash
    hops: int  # the longest causal chain that ends with this message
    reliable: bool  # False: never resent, and replaced by any newer one
    message: Message
    round: int = 0  # in which it was sent, from 1


@wire
class Restart(NamedTuple):
    """Carries a new attempt's number to a neighbour that has no other message coming."""


@wire
class Abort(NamedTuple):
    """A bus has fallen silent, so everyone gives up this step."""

    lost_id: int
    witness_id: int
