"""The 24 constrained problems of the CEC 2006 competition (Liang et al. 2006).

Each is one function that returns the cost, the limits (met at or below 0) and the equalities, in
the report's order. `x1`, `x2`, ... are its variables.
"""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

Terms = tuple[Array, Sequence[Array] | Array, Sequence[Array] | Array]


def _between(low: float, value: Array, high: float) -> list[Array]:
    return [low - value, value - high]


def g01(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _ = x
    limits = [
        *(2 * x1 + 2 * x2 + x10 + x11 - 10, 2 * x1 + 2 * x3 + x10 + x12 - 10),
        2 * x2 + 2 * x3 + x11 + x12 - 10,
        *(x10 - 8 * x1, x11 - 8 * x2, x12 - 8 * x3),
        *(x10 - 2 * x4 - x5, x11 - 2 * x6 - x7, x12 - 2 * x8 - x9),
    ]
    return 5 * jnp.sum(x[:4] - x[:4] ** 2) - jnp.sum(x[4:]), limits, []


def g02(x: Array) -> Terms:
    squares, index = jnp.cos(x) ** 2, jnp.arange(1, 21, dtype=x.dtype)
    bump = jnp.abs(jnp.sum(squares**2) - 2 * jnp.prod(squares)) / jnp.sqrt(jnp.sum(index * x**2))
    return -bump, [0.75 - jnp.prod(x), jnp.sum(x) - 150], []


def g03(x: Array) -> Terms:
    return -1e5 * jnp.prod(x), [], [jnp.sum(x**2) - 1]


def g04(x: Array) -> Terms:
    x1, x2, x3, x4, x5 = x
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    cost = 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141
    return cost, [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w], []


def g05(x: Array) -> Terms:
    x1, x2, x3, x4 = x
    equalities = [
        1000 * (jnp.sin(-x3 - 0.25) + jnp.sin(-x4 - 0.25)) + 894.8 - x1,
        1000 * (jnp.sin(x3 - 0.25) + jnp.sin(x3 - x4 - 0.25)) + 894.8 - x2,
        1000 * (jnp.sin(x4 - 0.25) + jnp.sin(x4 - x3 - 0.25)) + 1294.8,
    ]
    cost = 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3
    return cost, _between(-0.55, x4 - x3, 0.55), equalities


def g06(x: Array) -> Terms:
    x1, x2 = x
    limits = [100 - (x1 - 5) ** 2 - (x2 - 5) ** 2, (x1 - 6) ** 2 + (x2 - 5) ** 2 - 82.81]
    return (x1 - 10) ** 3 + (x2 - 20) ** 3, limits, []


def g07(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    cost = x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + (x3 - 10) ** 2 + 4 * (x4 - 5) ** 2
    cost += (x5 - 3) ** 2 + 2 * (x6 - 1) ** 2 + 5 * x7**2 + 7 * (x8 - 11) ** 2
    limits = [
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]
    return cost + 2 * (x9 - 10) ** 2 + (x10 - 7) ** 2 + 45, limits, []


def g08(x: Array) -> Terms:
    x1, x2 = x
    waves = jnp.sin(2 * jnp.pi * x1) ** 3 * jnp.sin(2 * jnp.pi * x2)
    return -waves / (x1**3 * (x1 + x2)), [x1**2 - x2 + 1, 1 - x1 + (x2 - 4) ** 2], []


def g09(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7 = x
    cost = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    limits = [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]
    return cost + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7, limits, []


def g10(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    limits = [
        *(0.0025 * (x4 + x6) - 1, 0.0025 * (x5 + x7 - x4) - 1, 0.01 * (x8 - x5) - 1),
        -x1 * x6 + 833.33252 * x4 + 100 * x1 - 83333.333,
        -x2 * x7 + 1250 * x5 + x2 * x4 - 1250 * x4,
        -x3 * x8 + 1250000 + x3 * x5 - 2500 * x5,
    ]
    return x1 + x2 + x3, limits, []


def g11(x: Array) -> Terms:
    x1, x2 = x
    return x1**2 + (x2 - 1) ** 2, [], [x2 - x1**2]


def g12(x: Array) -> Terms:
    nearest_ball = jnp.clip(jnp.round(x), 1, 9)
    return jnp.sum((x - 5) ** 2) / 100 - 1, [jnp.sum((x - nearest_ball) ** 2) - 0.0625], []


def g13(x: Array) -> Terms:
    x1, x2, x3, x4, x5 = x
    return jnp.exp(jnp.prod(x)), [], [jnp.sum(x**2) - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]


_ENERGIES = (6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179)


def g14(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    equalities = [
        x1 + 2 * x2 + 2 * x3 + x6 + x10 - 2,
        x4 + 2 * x5 + x6 + x7 - 1,
        x3 + x7 + x8 + 2 * x9 + x10 - 1,
    ]
    return jnp.sum(x * (jnp.log(x / jnp.sum(x)) - jnp.array(_ENERGIES, x.dtype))), [], equalities


def g15(x: Array) -> Terms:
    x1, x2, x3 = x
    cost = 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * x2 - x1 * x3
    return cost, [], [jnp.sum(x**2) - 25, 8 * x1 + 14 * x2 + 7 * x3 - 56]


_FLOW_RANGES = (
    *((213.1, 405.23), (17.505, 1053.6667), (11.275, 35.03), (214.228, 665.585)),
    *((7.458, 584.463), (0.961, 265.916), (1.612, 7.046), (0.146, 0.222), (107.99, 273.366)),
    *((922.693, 1286.105), (926.832, 1444.046), (18.766, 537.141), (1072.163, 3247.039)),
    *((8961.448, 26844.086), (0.063, 0.386), (71084.33, 140000), (2802713, 12146108)),
)


def g16(x: Array) -> Terms:
    x1, x2, x3, x4, x5 = x
    y1 = x2 + x3 + 41.6
    y2 = 12.5 / (0.024 * x4 - 4.62) + 12
    y3 = (0.0003535 * x1**2 + 0.5311 * x1 + 0.08705 * y2 * x1) / (
        0.052 * x1 + 78 + 0.002377 * y2 * x1
    )
    y4 = 19 * y3
    c4 = 0.04782 * (x1 - y3) + 0.1956 * (x1 - y3) ** 2 / x2 + 0.6376 * y4 + 1.594 * y3
    y5 = (x1 - y3 - y4) * (0.95 - c4 / (100 * x2))
    y6 = x1 - y5 - y4 - y3
    c8 = 0.995 * (y5 + y4)
    y7, y8, y9 = c8 / y1, c8 / 3798, 96.82 / (c8 / y1 - 0.0663 * 3798 / y1 - 0.3153) + 0.321 * y1
    y10 = 1.29 * y5 + 1.258 * y4 + 2.29 * y3 + 1.71 * y6
    y11 = 1.71 * x1 - 0.452 * y4 + 0.58 * y3
    c12 = 0.995 * y10 + 1998
    y12, y13 = 12.3 / 752.3 * x1 + 1.75 * y2 * 0.995 * x1 / c12, c12 - 1.75 * y2
    y14 = 3623 + 64.4 * x2 + 58.4 * x3 + 146312 / (y9 + x5)
    y15 = y13 / (0.995 * y10 + 60.8 * x2 + 48 * x4 - 0.1121 * y14 - 5095)
    y16 = 148000 - 331000 * y15 + 40 * y13 - 61 * y15 * y13
    y17 = 14130000 - 1328 * y10 - 531 * y11 + (2324 * y10 - 28740000 * y2) / c12
    cost = 0.000117 * y14 + 0.1365 + 0.00002358 * y13 + 0.000001502 * y16 + 0.0321 * y12
    cost += 0.004324 * y5 + 0.0001 * (y13 / y15 - y13 / 0.52) / (1.104 - 0.72 * y15)
    flows = (y1, y2, y3, y4, y5, y6, y7, y8, y9, y10, y11, y12, y13, y14, y15, y16, y17)
    limits = [0.28 / 0.72 * y5 - y4, x3 - 1.5 * x2, 3496 * y2 / c12 - 21]
    limits.append(110.6 + y1 - 62212 / (y9 + x5))
    ranges = (_between(low, y, high) for y, (low, high) in zip(flows, _FLOW_RANGES, strict=True))
    return cost + 37.48 * y2 / c12 - 0.0000005843 * y17, [*limits, *itertools.chain(*ranges)], []


def g17(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6 = x
    link, own = x3 * x4 / 131.078, 0.90798 / 131.078
    equalities = [
        300 - x1 - link * jnp.cos(1.48477 - x6) + own * x3**2 * jnp.cos(1.47588),
        -x2 - link * jnp.cos(1.48477 + x6) + own * x4**2 * jnp.cos(1.47588),
        -x5 - link * jnp.sin(1.48477 + x6) + own * x4**2 * jnp.sin(1.47588),
        200 - link * jnp.sin(1.48477 - x6) + own * x3**2 * jnp.sin(1.47588),
    ]
    second_rate = jnp.where(x2 < 100, 28.0, jnp.where(x2 < 200, 29.0, 30.0))
    return jnp.where(x1 < 300, 30.0, 31.0) * x1 + second_rate * x2, [], equalities


def g18(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    sides = [(x3, x4), (x9, 0), (x5, x6), (x1, x2 - x9), (x1 - x5, x2 - x6), (x1 - x7, x2 - x8)]
    sides += [(x3 - x5, x4 - x6), (x3 - x7, x4 - x8), (x7, x8 - x9)]
    areas = [x2 * x3 - x1 * x4, -x3 * x9, x5 * x9, x6 * x7 - x5 * x8]
    return jnp.sum(jnp.stack(areas)) / 2, [*(a**2 + b**2 - 1 for a, b in sides), *areas], []


_G19_A = (
    [-16, 2, 0, 1, 0], [0, -2, 0, 0.4, 2], [-3.5, 0, 2, 0, 0], [0, -2, 0, -4, -1],
    [0, -9, -2, 1, -2.8], [2, 0, -4, 0, 0], [-1, -1, -1, -1, -1], [-1, -2, -3, -2, -1],
    [1, 2, 3, 4, 5], [1, 1, 1, 1, 1],
)  # fmt: skip
_G19_B = (-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1)
_G19_C = (
    [30, -20, -10, 32, -10], [-20, 39, -6, -31, 32], [-10, -6, 10, -6, -10],
    [32, -31, -6, 39, -20], [-10, 32, -10, -20, 30],
)  # fmt: skip
_G19_D, _G19_E = (4, 8, 10, 6, 2), (-15, -27, -36, -18, -12)


def g19(x: Array) -> Terms:
    a, b, c, d, e = (jnp.asarray(t, x.dtype) for t in (_G19_A, _G19_B, _G19_C, _G19_D, _G19_E))
    u, v = x[:10], x[10:]
    cv = jnp.sum(c * v[None], axis=1)
    cost = jnp.sum(v * cv + 2 * d * v**3) - jnp.sum(b * u)
    return cost, jnp.sum(a * u[:, None], axis=0) - 2 * cv - 3 * d * v**2 - e, []


_G20_ABCD = (
    [0.0693, 44.094, 123.7, 31.244], [0.0577, 58.12, 31.7, 36.12], [0.05, 58.12, 45.7, 34.784],
    [0.2, 137.4, 14.7, 92.7], [0.26, 120.9, 84.7, 82.7], [0.55, 170.9, 27.7, 91.6],
    [0.06, 62.501, 49.7, 56.708], [0.1, 84.94, 7.1, 82.7], [0.12, 133.425, 2.1, 80.8],
    [0.18, 82.507, 17.7, 64.517], [0.1, 46.07, 0.85, 49.4], [0.09, 60.097, 0.64, 49.1],
)  # fmt: skip
_G20_E = (0.1, 0.3, 0.4, 0.3, 0.6, 0.3)


def g20(x: Array) -> Terms:
    (a, b, c, d), u, v = jnp.asarray(_G20_ABCD, x.dtype).T, x[:12], x[12:]
    limits = (u + v)[np.array([0, 1, 2, 6, 7, 8])] / (jnp.sum(x) + jnp.array(_G20_E, x.dtype))
    phases = v / b / jnp.sum(v / b) - c * u / (40 * b * jnp.sum(u / b))
    volume = jnp.sum(u / d) + 0.7302 * 530 * 14.7 / 40 * jnp.sum(v / b) - 1.671
    return jnp.sum(a * (u + v)), limits, [*phases, jnp.sum(x) - 1, volume]


def g21(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7 = x
    equalities = [
        -300 * x3 + 7500 * x5 - 7500 * x6 - 25 * x4 * x5 + 25 * x4 * x6 + x3 * x4,
        100 * x2 + 155.365 * x4 + 2500 * x7 - x2 * x4 - 25 * x4 * x7 - 15536.5,
        *(jnp.log(900 - x4) - x5, jnp.log(x4 + 300) - x6, jnp.log(700 - 2 * x4) - x7),
    ]
    return x1, [35 * x2**0.6 + 35 * x3**0.6 - x1], equalities


def g22(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11 = x[:11]
    x12, x13, x14, x15, x16, x17, x18, x19, x20, x21, x22 = x[11:]
    equalities = [
        *(x5 - 1e5 * x8 + 1e7, x6 + 1e5 * x8 - 1e5 * x9, x7 + 1e5 * x9 - 5e7),
        *(x5 + 1e5 * x10 - 3.3e7, x6 + 1e5 * x11 - 4.4e7, x7 + 1e5 * x12 - 6.6e7),
        *(x5 - 120 * x2 * x13, x6 - 80 * x3 * x14, x7 - 40 * x4 * x15),
        *(x8 - x11 + x16, x9 - x12 + x17),
        *(jnp.log(x10 - 100) - x18, jnp.log(300 - x8) - x19),
        *(jnp.log(x16) - x20, jnp.log(400 - x9) - x21, jnp.log(x17) - x22),
        400 - x8 - x10 + x13 * (x18 - x19),
        400 + x8 - x9 - x11 + x14 * (x20 - x21),
        100 + x9 - x12 + x15 * (x22 - 4.60517),
    ]
    return x1, [x2**0.6 + x3**0.6 + x4**0.6 - x1], equalities


def g23(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    limits = [x9 * x3 + 0.02 * x6 - 0.025 * x5, x9 * x4 + 0.02 * x7 - 0.015 * x8]
    pool = [x1 + x2 - x3 - x4, 0.03 * x1 + 0.01 * x2 - x9 * (x3 + x4)]
    cost = -9 * x5 - 15 * x8 + 6 * x1 + 16 * x2 + 10 * (x6 + x7)
    return cost, limits, [*pool, x3 + x6 - x5, x4 + x7 - x8]


def g24(x: Array) -> Terms:
    x1, x2 = x
    limits = [
        -2 * x1**4 + 8 * x1**3 - 8 * x1**2 + x2 - 2,
        -4 * x1**4 + 32 * x1**3 - 88 * x1**2 + 96 * x1 + x2 - 36,
    ]
    return -x1 - x2, limits, []
