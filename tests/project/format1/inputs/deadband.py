import cpssim


class Deadband(cpssim.Encoder):
    def encode(self, step, output, thresholds, rng):
        return None if abs(output) < 1 else int((output <= thresholds).sum())
