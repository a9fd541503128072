"""Second-order dynamics: q̇ = v, v̇ = f₂(x) + G₂(x)u, with x = (q, v)."""
