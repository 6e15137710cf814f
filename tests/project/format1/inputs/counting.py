import cpssim


class Counter(cpssim.Attacker):
    """Inverts every n-th bit, and gives metrics with awkward names."""

    def __init__(self, n: int = 3):
        self.n, self.count = n, 0

    def tamper(self, message, rng):
        self.count += message.index % self.n == 0
        return message.bit ^ (message.index % self.n == 0)

    def metrics(self):
        return {"count": self.count, "a <b>x</b>, θ": self.count / 2, "regret": 1, "never": None}
