"""One problem for each kind of law, and its closed form as a function of its parameters."""

from functools import cache

import numpy as np
from numpy.polynomial import Polynomial
from support import stated

import ocp

STATEMENTS = {
    "implicit": """
        parameters: {k: 2}
        states: {x: {initial: 0, rate: u}}
        controls: {u: {max: 1.5}}
        time: {final: 1}
        minimize: {running: u^2 / 2 + u^4 / 4 - k * x}
    """,
    "control jump": """
        parameters: {c: 0.7}
        states: {x: {initial: 0, rate: u}}
        controls: {u: {}}
        time: {final: 2}
        minimize: {running: (u^2 - 1)^2 - x, terminal: c * x}
    """,
    "nose": """
        parameters: {h: 1}
        states: {y: {initial: h, final: 0, rate: -u}}
        controls: {u: {min: 0}}
        time: {final: 1}
        minimize: {running: t / (1 + u^2)}
    """,
    "mixed": """
        parameters: {a: 2, T: 1}
        states: {x: {initial: 1, rate: u}}
        controls: {u: {}}
        constraints: {growth: u <= x}
        time: {final: T}
        minimize: {running: (u - a)^2 / 2}
    """,
    "equality": """
        parameters: {k: 1}
        states: {x: {initial: 0, rate: a}, y: {initial: 0, rate: b}}
        controls: {a: {guess: 1}, b: {}}
        constraints: {unit: a^2 + b^2 == 1}
        time: {final: 2}
        maximize: {running: y, terminal: k * x}
    """,
}


@cache
def problem_of(name):
    return stated(STATEMENTS[name])


@cache
def solved(name):
    return ocp.solve(problem_of(name))


def greatest_root(*coefficients):
    roots = Polynomial(coefficients).roots()
    return roots[np.abs(roots.imag) < 1e-12].real.max()


def implicit_control(t, k):
    """The costate is k (1 - t), and equals u + u^3 below the bound."""
    return min(greatest_root(-k * (1 - t), 1, 0, 1), 1.5)


def implicit_cost(k):
    """Minus the integral over p / k of the greatest p u - u^2 / 2 - u^4 / 4, whose slope is u."""
    u = implicit_control(0, k)
    p = u + u**3
    free = u**3 / 6 + 9 * u**5 / 20 + 9 * u**7 / 28
    saturated = u * (k**2 - p**2) / 2 - (u**2 / 2 + u**4 / 4) * (k - p)
    return -(free + saturated) / k


def jump_control(t, c):
    """The costate is 2 - c - t, and equals 4 u^3 - 4 u. The higher maximum has its sign."""
    p = 2 - c - t
    return np.sign(p) * greatest_root(-abs(p), -4, 0, 4)


def jump_cost(c):
    """Minus the integral over p of the greatest p u - (u^2 - 1)^2, which is even in p."""
    u = Polynomial([0, 1])
    area = ((u**2 - 1) * (3 * u**2 + 1) * (12 * u**2 - 4)).integ(lbnd=1)
    first, last = jump_control(0, c), jump_control(2, c)
    return np.sign(last) * area(abs(last)) - np.sign(first) * area(abs(first))


def nose(slope):
    """The height, the radius of the flat tip and the drag of Newton's nose with that last slope.

    Beyond the tip t u / (1 + u^2)^2 is constant, and H ties with that of u = 0 at u = 1.
    """
    tip = 4 * slope / (1 + slope**2) ** 2
    height = tip / 4 * (3 * slope**4 / 4 + slope**2 - np.log(slope) - 7 / 4)
    flank = 3 * slope**4 / 4 + 5 * slope**2 / 2 + np.log(slope) + 1 / (2 * slope**2) - 15 / 4
    return height, tip, tip**2 * (1 / 2 + flank / 16)


def mixed_cost(a, T=1):
    """u = x = exp(t) until that reaches a, and nothing is paid from then on."""
    top = np.clip(a, 1, np.exp(T))
    return ((top**2 - 1) / 2 - 2 * a * (top - 1) + a**2 * np.log(top)) / 2


def equality_cost(k):
    """The control points along the costate (k, 2 - t), and earns its length."""
    return np.hypot(k, 2) + k**2 / 2 * np.arcsinh(2 / abs(k))
