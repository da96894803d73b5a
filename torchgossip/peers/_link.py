"""Keeping one connection to a neighbour, whichever end opens it."""

import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from torchgossip.peers._conversation import Commons, Contact, Conversation, HangUp
from torchgossip.peers.transport import faults, tls
from torchgossip.peers.transport.channel import Channel
from torchgossip.peers.transport.secure import SecureSocket

_PAUSES = 0.05, 1.0  # the least and the most seconds between two calls
_ANSWERED = "direct, as it calls us"

# It is given whom to tell while it waits at a relay, who says whether to go on.
Call = Callable[[Callable[[faults.Fault], bool]], SecureSocket | faults.Fault | None]


class Link:
    """One thread answers, and one dials in each way. Where several get through, the end that `chooses` keeps the first.

    Attributes:
        current: the conversation on the connection that is kept.
        way: how that goes, or how the last one went.
    """

    def __init__(self, commons: Commons, contact: Contact, calls: dict[str, Call], chooses: bool) -> None:
        self._commons, self.contact, self.calls, self._chooses = commons, contact, calls, chooses
        self.current: Conversation | None = None
        self.way = " or ".join(calls) or _ANSWERED
        self._channels: dict[str, Channel] = {}  # by the thread that runs each
        self._faults: dict[str, faults.Fault] = {}  # of each way, since there last was a connection
        self._caller: SecureSocket | None = None
        self._is_stopped, self._sent = False, 0
        self._dropped, self._called = {way: threading.Event() for way in calls}, threading.Event()
        self._receiving = threading.Lock()
        for target in [partial(self._answer), *(partial(self._dial, way) for way in calls)]:
            threading.Thread(target=target, name=f"torchgossip-link-{contact.name}", daemon=True).start()

    @property
    def sent(self) -> int:
        return self._sent + sum(channel.sent for channel in self._channels.values())

    @property
    def is_open(self) -> bool:
        return bool(self._channels)

    def admit(self, secure: SecureSocket) -> None:
        """A neighbour that calls has given up its last call."""
        with self._commons.changed:
            if self._caller:
                self._caller.close()
            if channel := self._channels.get(_ANSWERED):
                channel.stop()
            self._caller = secure
        self._called.set()

    def wake(self) -> None:
        if self.current:
            self.current.channel.wake()

    def stop(self) -> None:
        self._is_stopped = True
        for channel in self._channels.values():
            channel.stop()
        self._wake_diallers()
        self._called.set()

    def _dial(self, way: str) -> None:
        pause, jitter = _PAUSES[0], random.Random()
        while not (self._is_stopped or self._commons.stage):
            if self.current is None:
                began = time.monotonic()
                with self._surviving():
                    self._call(way)
                pause = _PAUSES[0] if time.monotonic() > began + tls.HANDSHAKE else min(1.5 * pause, _PAUSES[1])
            else:
                pause = _PAUSES[0]
            self._dropped[way].wait(pause * jitter.uniform(0.5, 1) if self.current is None else _PAUSES[1])
            self._dropped[way].clear()

    def _call(self, way: str) -> None:
        def is_waiting(fault: faults.Fault) -> bool:
            self._note_of(way, fault)
            return self.current is None and not (self._is_stopped or self._commons.stage)

        found = self.calls[way](is_waiting)
        if isinstance(found, faults.Fault):
            self._note_of(way, found)
        elif found is not None:
            with found:
                self._serve(found, way)

    def _note_of(self, way: str, fault: faults.Fault) -> None:
        """With several relays, the operator hears of each."""
        with self._commons.changed:
            self._faults[way] = fault
            each = [self._faults[way] for way in self.calls if way in self._faults]
            whole = faults.Fault(", and ".join(one.problem for one in each), "", any(one.is_lasting for one in each))
            self._note(fault if fault.status else whole)

    def _wake_diallers(self, but: str = "") -> None:
        for way, event in self._dropped.items():
            if way != but:
                event.set()

    def _answer(self) -> None:
        while self._called.wait():
            with self._commons.changed:
                self._called.clear()
                secure, self._caller, is_last = self._caller, None, self._is_stopped
            if secure:
                with self._surviving(), secure:
                    try:
                        tls.greet(secure, is_caller=False)
                    except faults.LinkError as error:
                        self._note(error.fault)
                    except OSError:
                        pass
                    else:
                        self._serve(secure, _ANSWERED)
            if is_last:
                return

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        """Whatever goes wrong costs one connection, and never the thread."""
        try:
            yield
        except Exception as error:
            self._note(faults.of_our_own(error))

    def _note(self, fault: faults.Fault) -> None:
        with self._commons.changed:
            if self.current is None:
                self.contact.note(fault)
                if fault.status:
                    self._commons.pacing.disconnect(self.contact.name, is_expected_back=False)
                self._commons.changed.notify_all()

    def _serve(self, secure: SecureSocket, way: str) -> None:
        commons, fault = self._commons, None
        with commons.changed:
            if self._is_stopped or (self._chooses and self.current):
                return
            channel = Channel(secure)
            conversation = Conversation(commons, self.contact, channel)
            if self._chooses:
                self._keep(conversation, way)
            self._channels[way] = channel
        try:
            channel.run(partial(self._receive, conversation, way), conversation.frames)
        except faults.LinkError as error:
            fault = error.fault
        except OSError as error:
            fault = faults.of_connection(error)
        except HangUp:
            pass
        finally:
            with commons.changed:
                self._sent += self._channels.pop(way).sent
                if self.current is conversation:
                    conversation.end(fault)
                    self.current = None
                    if not (fault and fault.status):
                        self._wake_diallers(but=way)
                commons.changed.notify_all()

    def _receive(self, conversation: Conversation, way: str, kind: int, body: memoryview) -> None:
        """The end that does not choose keeps the connection on which the other speaks."""
        with self._receiving:  # a message is decoded before another connection takes over
            if not (self._chooses or conversation.is_met):
                with self._commons.changed:
                    self._keep(conversation, way)
            conversation.receive(kind, body)

    def _keep(self, conversation: Conversation, way: str) -> None:
        if self.current:
            self.current.end(None)
            self.current.channel.stop()
        conversation.start()
        self.current, self.way, self._faults = conversation, way, {}
