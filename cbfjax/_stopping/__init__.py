"""How a robot stops: the brake, its segment, and the margins that uncertainty adds."""
