"""The names and shapes of a model's arrays."""

WIDTH = 8  # Channels, and features per variable or row: one 256-bit vector of single-precision numbers.
HIDDEN = 2 * WIDTH
PATH_HIDDEN = 64
STATISTICS = 12  # Inputs of the primal-weight head.
MLPS = {"f_x": WIDTH, "f_y": WIDTH, "g_x": 1, "g_y": 1}  # With the size of their output.

Shapes = dict[str, tuple[int, ...]]


def network_shapes(layers: int) -> Shapes:
    shapes: Shapes = dict.fromkeys(("beta", "theta", "log_eta", "log_tau"), (layers,))
    shapes |= dict.fromkeys(("W_x", "W_y", "W_theta"), (layers, WIDTH, WIDTH))
    for name, size in MLPS.items():
        shapes |= {f"{name}_skip": (WIDTH, size), f"{name}_in": (WIDTH, HIDDEN), f"{name}_in_bias": (HIDDEN,)}
        shapes |= {f"{name}_out": (HIDDEN, size), f"{name}_out_bias": (size,)}
    return shapes


def member_shapes(n: int, m: int, rank: int) -> Shapes:
    """What a specialised model learns besides: parameters per variable and per row, and the dense path."""
    return {
        "embedding": (n + m, WIDTH),
        "log_gain": (n + m,),
        "path_in": (rank, PATH_HIDDEN),
        "path_in_bias": (PATH_HIDDEN,),
        "path_out": (rank + PATH_HIDDEN + 1, n + m),
    }


def pattern_shapes(n: int, m: int, rank: int, varying: int) -> Shapes:
    return {
        "center": (n + m,),
        "spread": (2,),
        "row_lengths": (n + m,),
        "order": (n + m,),
        "varying": (varying,),
        "data_mean": (varying,),
        "data_basis": (rank, varying),
    }
