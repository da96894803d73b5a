"""Peers in threads, and a second implementation of the protocol, from the page on the protocol, that can misbehave."""

import hashlib
import struct
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import nn

from torchgossip.peers.identity import extra
from torchgossip.peers.identity.roster import Roster, key_path

CHUNK = 2**19
PATIENT = {"deadline": 100.0, "grace": 100.0}


class Vector(nn.Module):
    def __init__(self, values):
        super().__init__()
        self.x = nn.Parameter(torch.as_tensor(values).clone())


def together(function, items):
    with ThreadPoolExecutor(len(items)) as pool:
        return list(pool.map(function, items))


def header(size, round, follows=1, version=1, shapes=None, dtype=2):
    digest = hashlib.sha256((shapes or str(size)).encode()).digest()[:16]
    return struct.pack("<4sHBBQQ16s", b"TGSP", version, follows, dtype, round, size, digest)


def message(vector, round):
    data = vector.numpy().tobytes()
    return [header(len(vector), round), *(data[i : i + CHUNK] for i in range(0, len(data), CHUNK))]


def identity(roster, name):
    """A node's key and certificate."""
    return key_path(roster, name).read_bytes(), Roster.read(roster).sites[name].certificate.pem.encode()


def serve(roster, name, answer, posing=None):
    """On the node's address, `answer(round, call)` yields the messages. `posing` is another key and certificate."""
    grpc, sites = extra.grpc(), Roster.read(roster).sites

    def fetch(request, call):
        round = dict(call.invocation_metadata())["torchgossip-round"]
        yield from [b"still here"] if round == "done" else answer(int(round), call)

    methods = {"Fetch": grpc.unary_stream_rpc_method_handler(fetch)}
    server = grpc.server(ThreadPoolExecutor(8), [grpc.method_handlers_generic_handler("torchgossip.Peer", methods)])
    server.add_secure_port(sites[name].address, grpc.ssl_server_credentials([posing or identity(roster, name)]))
    server.start()
    return server


class Client:
    """It calls the node `name` with this key and certificate, with none, or without TLS."""

    def __init__(self, roster, name, credentials=(None, None), tls=True):
        self.grpc, site = extra.grpc(), Roster.read(roster).sites[name]
        options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
        options += [("grpc.max_reconnect_backoff_ms", 100), ("grpc.initial_reconnect_backoff_ms", 100)]
        if tls:
            secrets = self.grpc.ssl_channel_credentials(site.certificate.pem.encode(), *credentials)
            options += [("grpc.ssl_target_name_override", site.certificate.host)]
            self.channel = self.grpc.secure_channel(site.address, secrets, options)
        else:
            self.channel = self.grpc.insecure_channel(site.address, options)

    def call(self, round, version=1, wait=False):
        metadata = ("torchgossip-version", str(version)), ("torchgossip-round", str(round))
        fetch = self.channel.unary_stream("/torchgossip.Peer/Fetch")
        return fetch(b"", metadata=metadata, timeout=100, wait_for_ready=wait)

    def fetch(self, round, **settings):
        """The messages that came before the call ended, well or not."""
        received = []
        try:
            for part in self.call(round, **settings):
                received.append(part)
        except self.grpc.RpcError:
            pass
        return received
