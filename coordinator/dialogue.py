"""In a dialogue, each `yield` hands requests to the caller by agent, and gets all their replies.

The caller starts it afresh whenever the agents or their links change.
"""

from collections.abc import Generator
from typing import TypeVar

from anylag.protocol.messages import Reply, Request

T = TypeVar("T")
Dialogue = Generator[dict[str, Request], dict[str, Reply], T]
