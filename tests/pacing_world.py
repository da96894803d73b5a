"""A simulated network for the pacing, with delays, cuts, restarts and liars. No thread, socket or clock is used."""

import heapq
import itertools
import math
import random

from torchgossip.peers._pacing import Pacing, Waits

DEADLINE, GRACE, PATIENCE = 10.0, 2.0, 200.0
ROUNDS = 16


class Node:
    """An honest one. `log` holds each round that it ended, the time, and the outcomes."""

    def __init__(self, world, name, step):
        self.world, self.name, self.step, self.log = world, name, step, []
        self.pacing, self.state, self.timer, self.sending = None, "down", None, {}

    def start(self, round=0):
        world = self.world
        self.pacing = Pacing(world.graph[self.name], world.waits, round, world.now, world.rounds - 1, world.opening)
        self.work()
        for other in world.graph[self.name]:
            world.connect(self.name, other)

    def stop(self, state="down"):
        self.state = state
        for other in self.world.graph[self.name]:
            self.world.disconnect(self.name, other)

    def work(self):
        self.state, pacing = "working", self.pacing
        self.world.after(self.step, lambda: self.state == "working" and self.pacing is pacing and self.open())

    def open(self):
        before, self.state, self.opened, self.timer = self.pacing.round, "waiting", self.world.now, None
        self.pacing.open(self.world.now)
        self.offer(before)

    def offer(self, before):
        if self.pacing.round > before:
            assert self.pacing.round <= self.world.furthest, "rushed"
            self.announce()
        self.pacing.offer(self.pacing.round)
        for other in self.pacing.standings:
            self.serve(other)
        self.poll()

    def announce(self):
        self.world.furthest = max(self.world.furthest, self.pacing.round)
        for other in self.pacing.standings:
            self.world.send(self.name, other, "announce", self.pacing.round, self.state == "finished")

    def serve(self, other):
        if other not in self.sending and (round := self.pacing.due(other)) is not None:
            self.pacing.dispatch(other, round)
            self.world.send(self.name, other, "message", round)
            if seconds := self.world.transfer(self.name, other):
                self.sending[other] = token = object()
                self.world.after(seconds, lambda: self.sending.get(other) is token and self.sent(other, round))
            else:
                self.world.send(self.name, other, "end", round)

    def sent(self, other, round):
        del self.sending[other]
        self.world.send(self.name, other, "end", round)
        self.serve(other)

    def receive(self, other, kind, *content):
        if kind == "announce":
            self.pacing.announce(other, *content)
            self.serve(other)
        elif kind == "message":
            assert self.pacing.begin(other, *content) or other in self.world.liars, "an honest message was refused"
        elif self.pacing.standings[other].is_sending:
            self.pacing.arrive(other, *content, self.world.now)
        self.poll()

    def poll(self):
        if self.state != "waiting":
            return
        world, before = self.world, self.pacing.round
        action, until = self.pacing.poll(world.now)
        if action == "move":
            self.offer(before)
        elif action == "give up":
            self.stop("cut off")
        elif action == "end":
            self.log.append((before, world.now, self.pacing.close(world.now)))
            assert world.now - self.opened <= world.longest, "stalled"
            if self.pacing.round == world.rounds:
                self.state = "finished"
                world.after(DEADLINE, lambda: self.state == "finished" and self.stop("finished and gone"))
            else:
                self.work()
            self.announce()
        elif self.timer is None or not world.now < self.timer <= until:
            self.timer = until + 1e-9
            world.after(self.timer - world.now, self.poll)


class Liar:
    """It answers each announcement with its own trick for that neighbour, or with a new one each time."""

    TRICKS = "silent", "mute", "prompt", "tardy", "teasing", "rushing", "finished", "stale", "early", "flapping"
    TRICKS += "late", "trickling"
    state = "lying"

    def __init__(self, world, name):
        self.world, self.name = world, name
        self.tricks = {other: world.rng.choice([*self.TRICKS, None, None]) for other in world.graph[name]}

    def receive(self, other, kind, round, *_):
        world = self.world
        if kind != "announce":
            return
        trick = self.tricks[other] or world.rng.choice(self.TRICKS)
        claim = {"rushing": round + world.rng.choice([1, 2, 10**9]), "finished": world.rounds}.get(trick, round)
        if trick != "silent":
            world.send(self.name, other, "announce", claim, trick == "finished")
        if trick == "flapping":
            world.after(world.rng.uniform(0, GRACE), lambda: world.disconnect(self.name, other))
            world.after(GRACE, lambda: world.connect(self.name, other))
        elif trick in ("prompt", "tardy", "late", "stale", "early") or (trick == "teasing" and round % 2):
            label = round + {"late": -1, "stale": -2, "early": 1}.get(trick, 0)
            world.after(0.95 * GRACE * (trick == "tardy"), lambda: self.send(other, label))
        elif trick == "trickling":
            world.send(self.name, other, "message", round)

    def send(self, other, round):
        for kind in ("message", "end"):
            self.world.send(self.name, other, kind, round)


class World:
    """Links deliver in order. What is on its way when one breaks is lost.

    `delay` and `transfer` give a link's seconds for any frame, and for the bytes of a message.
    """

    def __init__(self, seed, graph, b=1, liars=(), quorum=None, rounds=ROUNDS):
        self.rounds, self.opening = rounds, 1
        self.delay = self.transfer = lambda u, v: 0.0
        self.rng, self.graph, self.liars = random.Random(seed), graph, set(liars)
        self.waits = Waits.of(DEADLINE, GRACE, PATIENCE, b, quorum)
        self.now, self.furthest, self.longest = 0.0, 0, DEADLINE + PATIENCE
        self._queue, self._order, self._links, self.cuts = [], itertools.count(), {}, set()
        self.honest = {name: Node(self, name, self.rng.uniform(0.01, 0.3)) for name in graph if name not in liars}
        self.nodes = self.honest | {name: Liar(self, name) for name in liars}

    def after(self, seconds, action):
        heapq.heappush(self._queue, (self.now + seconds, next(self._order), action))

    def run(self, starts=None):
        for name, node in self.honest.items():
            self.after((starts or {}).get(name, 0), node.start)
        while self._queue:
            self.now, _, action = heapq.heappop(self._queue)
            action()
        return self

    def connect(self, u, v):
        ends = self.nodes[u], self.nodes[v]
        is_open = all(end.state in ("working", "waiting", "lying") for end in ends) and {u, v} - self.liars
        if not is_open or (u, v) in self._links or {u, v} & self.cuts:
            return
        self._links[u, v], self._links[v, u] = [0.0], [0.0]
        pairs = [(self.honest[own], other) for own, other in ((u, v), (v, u)) if own in self.honest]
        for node, other in pairs:
            theirs = self.honest[other].pacing if other in self.honest else None
            node.pacing.connect(other, *((theirs.round, theirs.standings[node.name].heard) if theirs else (0, -1)))
        for node, other in pairs:
            self.send(node.name, other, "announce", node.pacing.round, False)
            node.serve(other)
            self.after(0, node.poll)

    def disconnect(self, u, v):
        for own, other in ((u, v), (v, u)):
            if self._links.pop((own, other), None) and own in self.honest:
                self.honest[own].pacing.disconnect(other)
                self.honest[own].sending.pop(other, None)
                self.after(0, self.honest[own].poll)

    def send(self, u, v, *frame):
        if link := self._links.get((u, v)):
            link[0] = max(link[0] + 1e-6, self.now + self.delay(u, v) + 0.15 * self.rng.random())
            self.after(link[0] - self.now, lambda: self._links.get((u, v)) is link and self.nodes[v].receive(u, *frame))

    def cut(self, name, start, seconds=math.inf):
        def begin():
            self.cuts.add(name)
            for other in self.graph[name]:
                self.disconnect(name, other)

        def heal():
            self.cuts.discard(name)
            for other in self.graph[name]:
                self.connect(name, other)

        self.after(start, begin)
        self.after(start + seconds, heal) if seconds < math.inf else None

    def restart(self, name, start, seconds):
        node = self.honest[name]

        def kill():
            if node.state in ("working", "waiting"):
                node.stop()
                self.after(seconds, lambda: node.start(self.rng.randint(0, node.pacing.round)))

        self.after(start, kill)

    def heard(self, since=-1, age=0):
        """For each direction of each honest link, the rounds from `since` on with a message of at most that age."""
        wanted = {("answered", each) for each in range(age + 1)}
        return {
            (name, other): [r for r, _, found in node.log if r >= since and found[other] in wanted]
            for name, node in self.honest.items()
            for other in self.graph[name]
            if other in self.honest
        }
