"""Keeping one connection to a neighbour, whichever end opens it."""

import random
import ssl
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from torchgossip.peers._conversation import Commons, Contact, Conversation, HangUp
from torchgossip.peers.identity.roster import Site
from torchgossip.peers.transport import faults, tls
from torchgossip.peers.transport.channel import Channel
from torchgossip.peers.transport.secure import SecureSocket

_PAUSES = 0.05, 1.0  # the least and the most seconds between two calls


class Link:
    """One thread dials and one answers. Where both get through, the end that `chooses` keeps the first connection.

    Attributes:
        current: the conversation on the connection that is kept.
    """

    def __init__(self, commons: Commons, contact: Contact, site: Site, context: ssl.SSLContext, chooses: bool) -> None:
        self._commons, self.contact, self._site, self._context, self._chooses = commons, contact, site, context, chooses
        self.current: Conversation | None = None
        self._channels: dict[str, Channel] = {}  # by the thread that runs each
        self._caller: SecureSocket | None = None
        self._is_stopped, self._sent = False, 0
        self._dropped, self._called = threading.Event(), threading.Event()
        self._receiving = threading.Lock()
        for target in (self._answer, self._dial) if site.address else (self._answer,):
            threading.Thread(target=target, name=f"torchgossip-link-{site.name}", daemon=True).start()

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
            if channel := self._channels.get("answered"):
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
        self._dropped.set()
        self._called.set()

    def _dial(self) -> None:
        address, pause, jitter = str(self._site.address), _PAUSES[0], random.Random()
        while not (self._is_stopped or self._commons.stage):
            if self.current is None:
                began = time.monotonic()
                with self._surviving():
                    self._call(address)
                pause = _PAUSES[0] if time.monotonic() > began + tls.HANDSHAKE else min(1.5 * pause, _PAUSES[1])
            else:
                pause = _PAUSES[0]
            self._dropped.wait(pause * jitter.uniform(0.5, 1) if self.current is None else _PAUSES[1])
            self._dropped.clear()

    def _call(self, address: str) -> None:
        found = tls.dial(address, self._context, self._site.certificate)
        if isinstance(found, faults.Fault):
            self._note(found)
            return
        with found:
            self._serve(found, "dialled")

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
                        self._serve(secure, "answered")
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
                    self._commons.pacing.disconnect(self._site.name, is_expected_back=False)
                self._commons.changed.notify_all()

    def _serve(self, secure: SecureSocket, way: str) -> None:
        commons, fault = self._commons, None
        with commons.changed:
            if self._is_stopped or (self._chooses and self.current):
                return
            channel = Channel(secure)
            conversation = Conversation(commons, self.contact, channel)
            if self._chooses:
                self._keep(conversation)
            self._channels[way] = channel
        try:
            channel.run(partial(self._receive, conversation), conversation.frames)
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
                    if way == "answered" and not (fault and fault.status):
                        self._dropped.set()
                commons.changed.notify_all()

    def _receive(self, conversation: Conversation, kind: int, body: memoryview) -> None:
        """The end that does not choose keeps the connection on which the other speaks."""
        with self._receiving:  # a message is decoded before another connection takes over
            if not (self._chooses or conversation.is_met):
                with self._commons.changed:
                    self._keep(conversation)
            conversation.receive(kind, body)

    def _keep(self, conversation: Conversation) -> None:
        if self.current:
            self.current.end(None)
            self.current.channel.stop()
        conversation.start()
        self.current = conversation
