"""The definitions, written node by node in float64 NumPy. Nothing here uses the package."""

import math

import networkx as nx
import numpy as np

VECTOR_RULES = ("Median", "TrimmedMean", "IOS", "GeometricMedian", "Krum", "SupportedMedian", "MultiKrum", "CAF")
VECTOR_RULES += ("NNM", "Bucketing", "BALANCE", "UBAR", "BoxedMean", "LedgerMean")


def incidence(graph):
    """C_h, with a column per edge (i, j) in sorted order: +1 at i and −1 at j."""
    edges = sorted(tuple(sorted(edge)) for edge in graph.edges)
    matrix = np.zeros((len(graph), len(edges)))
    for column, (i, j) in enumerate(edges):
        matrix[i, column], matrix[j, column] = 1, -1
    return matrix


def byzantine_incidence(counts):
    return np.repeat(np.eye(len(counts)), counts, axis=1)


def delta_inf(graph, counts):
    """The ∞-norm of C_h⁺ C_b."""
    return np.abs(np.linalg.pinv(incidence(graph)) @ byzantine_incidence(counts)).sum(1).max()


def default_step(graph):
    return 1 / np.linalg.eigvalsh(nx.laplacian_matrix(graph, weight=None).toarray()).max()


def length(z):
    return math.hypot(*z.tolist()) if np.isfinite(z).all() else math.inf


def clip(norm, tau):
    return 0.0 if tau == 0 else 1.0 if norm <= tau else tau / norm


def gcr_threshold(norms, delta, byzantine_edges, nodes, step, spent=0.0, simplified=False):
    h = sorted(norms, reverse=True)
    if delta >= 1 - 1e-9 or math.inf in h:
        return 0.0
    for kappa, tau in enumerate(h):
        bias = step * byzantine_edges**2 / nodes * (spent + tau)
        if simplified and tau > 0 and kappa >= delta * len(h) + bias / tau:
            return tau
        if not simplified and sum(h[:kappa]) >= delta * sum(h) + bias:
            return tau
    return 0.0


def gains(rule, norms, weights, honest, b, beta, tau):
    farthest_first = sorted(range(len(norms)), key=lambda k: -norms[k])
    if rule in ("Plain", "Isolated", "Oracle"):
        return [float(rule == "Plain" or (rule == "Oracle" and k < honest)) for k in range(len(norms))]
    if rule == "Trimming":
        result, left = [1.0] * len(norms), beta
        for k in farthest_first:
            removed = min(left, weights[k])
            result[k], left = 1 - removed / weights[k], left - removed
        return [gain if gain > 1e-9 else 0.0 for gain in result]
    if rule == "LocalClipping":
        heavy = [t for t in norms if sum(w for w, n in zip(weights, norms, strict=True) if n >= t) >= 2 * beta - 1e-9]
        tau = max(heavy, default=0.0) if b else math.inf
    if rule == "ClippedGossip":
        tau = math.sqrt(sum(norms[k] ** 2 for k in farthest_first[b:]) / b) if b else math.inf
    return [clip(norm, tau) for norm in norms]


def node_loss(node, vector):
    """Stands for each node's loss on its batch. It takes one of each, or several."""
    return ((vector.T - (node % 3 - 1)) ** 2).sum(0)


def nearest_neighbour_means(vectors, b):
    return np.array(
        [np.mean(sorted(vectors, key=lambda u, v=v: length(u - v))[: len(vectors) - b], 0) for v in vectors]
    )


def bucket_means(vectors, size, seed, round, node):
    shuffled = vectors[np.random.default_rng([seed, round, node]).permutation(len(vectors))]
    return np.array([shuffled[start : start + size].mean(0) for start in range(0, len(vectors), size)])


def filtered_mean(vectors, b):
    weights, least, best = np.ones(len(vectors)), math.inf, vectors.mean(0)
    while weights.sum() > len(vectors) - 2 * b:
        mean = np.average(vectors, 0, weights)
        values, directions = np.linalg.eigh(np.cov(vectors.T, aweights=weights, bias=True))
        if values[-1] < least:
            least, best = values[-1], mean
        t = np.where(weights > 0, ((vectors - mean) @ directions[:, -1]) ** 2, 0)
        weights = np.where(t < (1 - 1e-9) * t.max(), weights * (1 - t / t.max()), 0)
    return best


def screened(rule, vectors, node, gamma):
    own, *others = vectors
    if rule == "BALANCE":
        accepted = [v for v in others if length(v - own) <= gamma * length(own)]
    else:
        near = sorted(others, key=lambda v: length(v - own))[: max(1, 2 * len(others) // 5)]
        accepted = [v for v in near if node_loss(node, v) <= node_loss(node, own)]
        accepted = accepted or sorted(near, key=lambda v: node_loss(node, v))[:1]
    return (own + np.mean(accepted, 0)) / 2 if accepted else own


def boxed(vectors, b):
    """The boxed mean before its stride, the shares, and the box."""

    def typical(values):
        return max(sorted(values)[(len(values) - 1) // 2], sorted(values)[: b + 2][-1])

    support = [sorted(length(v - u) for u in vectors)[b] for v in vectors]
    farthest, centre = np.maximum(support, typical(support)), vectors[0]
    for _ in range(4):
        distances = np.minimum([length(v - centre) for v in vectors], farthest)
        further = sorted(distances)[: len(vectors) - b][: max((len(vectors) - 1) // 2, b + 1) + b + 1][-1]
        shares = 1 / np.maximum(distances, max(typical(distances), further / 4, 1e-15))
        centre = np.average(vectors, 0, shares)
    ordered = np.sort(vectors, 0)
    low, high = ordered[b], ordered[-1 - b]
    return np.average(vectors.clip(low, high), 0, shares), shares, low, high


def strode(vectors, target, b):
    return vectors[0] + (min(1, 0.5 + 2 / len(vectors)) if b else 1) * (target - vectors[0])


def boxed_mean(vectors, b):
    return strode(vectors, boxed(vectors, b)[0], b)


class Ledger:
    """One node under `LedgerMean`."""

    def __init__(self, b, every=1, doubt=0):
        self.b, self.every, self.doubt = b, every, doubt
        self.owed, self.asked, self.away = {}, {}, {}
        self.rounds, self.repayment, self.width, self.first = 0, 0, None, None

    def round(self, messages):
        """From each sender's vector, or None, with the node's own first."""
        target = own = next(iter(messages.values()))
        for name in messages.keys() - self.owed.keys():
            self.owed[name], self.asked[name], self.away[name] = 0 * own, 0 * own, 8 if self.rounds else 0
        heard = {name: v for name, v in messages.items() if v is not None and np.isfinite(v).all()}
        b = max(0, self.b - sum(v is not None and name not in heard for name, v in messages.items()))
        vectors, here = np.array(list(heard.values())), []
        if len(heard) > max(1, 2 * b):
            mean, shares, _, _ = boxed(vectors, b)
            target = mean + self.repayment
            here = [name for name, share in zip(heard, shares, strict=True) if share > max(shares) / 20]
            for name in messages:
                self.asked[name] += (heard[name] if name in here and self.away[name] < 2 else mean) - target
        for name in messages:
            self.away[name] = self.away[name] // 2 if name in here else min(8, self.away[name] + 1)
        self.rounds += 1
        if self.rounds % self.every == 0 and len(messages) > 2 * self.b:
            self.update(list(messages), target)
        return strode(vectors, target, b)

    def update(self, names, target):
        _, _, low, high = boxed(np.array([self.asked[name] for name in names]), self.b)
        self.width = high - low if self.width is None else 0.8 * self.width + 0.2 * (high - low)
        self.first = target if self.first is None else self.first
        for name in names:
            self.owed[name] += self.asked[name].clip(low - self.width, high + self.width)
            self.asked[name] = 0 * target
        debt, _, low, high = boxed(np.array([self.owed[name] for name in names]), self.b)
        reach = self.doubt * (high - low) * min(1, self.rounds // self.every / 300)
        self.repayment = 0.3 / self.every * (debt - (target + debt - self.first).clip(-reach, reach))


def aggregate(rule, vectors, weights, b, node=0, gamma=None):
    m = len(vectors)
    if rule in ("BALANCE", "UBAR"):
        return screened(rule, vectors, node, gamma)
    if rule == "NNM":
        return aggregate("GeometricMedian", nearest_neighbour_means(vectors, b), weights, b) if m > b else vectors[0]
    if rule == "Bucketing":
        return aggregate("GeometricMedian", bucket_means(vectors, 2, 0, 0, node), None, b)
    if rule == "CAF":
        return filtered_mean(vectors, b) if m > 2 * b else vectors[0]
    if rule in ("BoxedMean", "LedgerMean"):  # nothing is owed in a first round
        return boxed_mean(vectors, b) if m > 2 * b else vectors[0]
    if rule == "Median":
        return np.median(vectors, 0)
    if rule == "TrimmedMean":
        return np.sort(vectors, 0)[b : m - b].mean(0) if m > 2 * b else vectors[0]
    if rule in ("Krum", "MultiKrum"):
        scores = [sum(sorted(length(v - u) ** 2 for u in vectors)[1 : m - b - 1]) for v in vectors]
        best = np.argsort(scores, kind="stable")[: 1 if rule == "Krum" else m - b]
        return vectors[best].mean(0) if m >= b + 3 else vectors[0]
    if rule == "IOS":
        trusted = list(range(m))
        for _ in range(min(b, m - 1)):
            mean = np.average(vectors[trusted], 0, weights[trusted])
            trusted.remove(max(trusted[1:], key=lambda k, mean=mean: length(vectors[k] - mean)))
        return np.average(vectors[trusted], 0, weights[trusted])
    farthest = math.inf
    if rule == "SupportedMedian":
        if m <= b:
            return vectors[0]
        support = [sorted(length(v - u) for u in vectors)[b] for v in vectors]
        farthest = np.maximum(support, sorted(support)[(m - 1) // 2])
    distances = np.array([length(v - vectors[0]) for v in vectors])
    distances = np.maximum(distances, np.sort(distances)[(m - 1) // 2])
    for _ in range(31):
        point = np.average(vectors, 0, 1 / np.maximum(np.minimum(distances, farthest), 1e-6))
        distances = np.array([length(v - point) for v in vectors])
    return point


def gossip_round(rule, graph, counts, x, messages, *, assumed=None, metropolis=False, tau=None, down=(), **gcr):
    """One round at the default step. `down` lists the honest edges that are lost."""
    x, messages = np.asarray(x, float), np.asarray(messages, float)
    assumed = counts if assumed is None else assumed
    inbox = np.split(messages, np.cumsum(counts)[:-1])
    degree = [graph.degree(i) + counts[i] for i in range(len(x))]
    step = 1.0 if metropolis else default_step(graph)
    if rule == "GCR":
        norms = [length(x[i] - x[j]) for i, j in graph.edges]
        if not gcr.pop("oracle", False):
            norms += [length(x[i] - message) for i in range(len(x)) for message in inbox[i]]
            norms = sorted(norms + [0.0] * max(0, sum(assumed) - sum(counts)), reverse=True)[sum(assumed) :]
        tau = gcr_threshold(norms, delta_inf(graph, assumed), sum(assumed), len(x), step, **gcr)

    out = x.copy()
    for i, own in enumerate(x):
        neighbours = [j for j in sorted(graph[i]) if (min(i, j), max(i, j)) not in down]
        received = [*x[neighbours], *inbox[i]]
        unit = 1 / (1 + degree[i]) if metropolis else 1.0
        weights = [min(unit, 1 / (1 + degree[j])) if metropolis else 1.0 for j in neighbours] + [unit] * counts[i]
        norms = [length(own - vector) for vector in received]
        finite = [k for k, norm in enumerate(norms) if norm < math.inf]
        if rule in VECTOR_RULES:
            shares = np.array([1 - sum(weights) if metropolis else 1.0] + [weights[k] for k in finite])
            b = max(0, assumed[i] - (len(norms) - len(finite)))
            out[i] = aggregate(rule, np.array([own] + [received[k] for k in finite]), shares, b, i, tau)
        else:
            g = gains(rule, norms, weights, len(neighbours), assumed[i], assumed[i] * unit, tau)
            out[i] = own - step * sum(weights[k] * g[k] * (own - received[k]) for k in finite)
    return out
