"""From raw frames to first fits: the centre, the noise, the basis and the prior."""
