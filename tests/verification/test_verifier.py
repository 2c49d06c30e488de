"""Each check passes a closed-form extremal, and fails it when it is wrong in that one way."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from verification.by_hand import FREE, PLAIN, REPEATING, Case, Stretch, Units, failed

from ocp.verification.verifier import verify, verify_procedure

E = 1e-6
UNBOUNDED = (None, None)
UNITS = {
    "plain": PLAIN,
    "large": Units(t=1e4, x=1e9, u=1e5, cost=1e14, c=1e5),
    "small": Units(t=1e-4, x=1e-9, u=1e-5, cost=1e-14, c=1e-5),
}

# The least effort from 0 to 1: u = 1/2, and p = 2u.
PUSH = Case(
    [Stretch("regular", 2, lambda t: [t / 2], [0.5], [1])],
    0.5,
    states={"x": (0, 1)},
    running=lambda v: v.u**2,
)
# The same, where a unit of x is worth 1.
PAID = PUSH.but(states={"x": (0, FREE)}, terminal=lambda v: -v.x, objective=-0.5)
FAR = Case([Stretch("max", 2, lambda t: [t], [1], [1])], 2, terminal=lambda v: v.x, maximize=True)
# To zero at full speed, and then rest: p' = 2x.
REST = Case(
    [
        Stretch("min", 1, lambda t: [1 - t], [-1], lambda t: [-((1 - t) ** 2)]),
        Stretch("singular", 2, [0], [0], [0]),
    ],
    1 / 3,
    states={"x": (1, FREE)},
    running=lambda v: v.x**2,
)
# The least time under a speed limit: H = 1, so p_x = 2, and p_v' = -p_x - mu.
CART = Case(
    [
        Stretch("max", 0.5, lambda t: [t**2 / 2 - 1, t], [1], lambda t: [2, 1 - 2 * t]),
        Stretch("speed", 2, lambda t: [t / 2 - 1.125, 0.5], [0], [2, 0], [-2]),
        Stretch(
            "min", 2.5, lambda t: [-((2.5 - t) ** 2) / 2, 2.5 - t], [-1], lambda t: [2, 4 - 2 * t]
        ),
    ],
    2.5,
    states={"x": (-1, 0), "v": (0, 0)},
    rates=lambda v: [v.v, v.u],
    terminal=lambda v: v.t,
    final_time=FREE,
    limits={"speed": lambda v: v.v - 0.5},
)


def touch(top):
    """Bryson and Denham's problem. p_x jumps by 24 b, which has the right sign below 1/4."""
    a, b = 12 * top - 4, 4 - 16 * top

    def half(end, s, sign):
        u = lambda t: 2 * a + 6 * b * s(t)
        x = lambda t: [
            s(t) + a * s(t) ** 2 + b * s(t) ** 3,
            sign * (1 + 2 * a * s(t) + 3 * b * s(t) ** 2),
        ]
        return Stretch("regular", end, x, lambda t: [u(t)], lambda t: [-12 * b * sign, 2 * u(t)])

    return Case(
        [half(0.5, lambda t: t, 1), half(1, lambda t: 1 - t, -1)],
        4 * a**2 + 6 * a * b + 3 * b**2,
        states={"x": (0, 0), "v": (1, -1)},
        controls={"u": UNBOUNDED},
        rates=lambda v: [v.v, v.u],
        running=lambda v: v.u**2,
        final_time=1,
        limits={"top": lambda v: v.x - top},
    )


def faster(at=1.0, p=2.0):
    """The speed doubles beyond x = `at`. H is continuous, so the costate halves there."""
    return FAR.but(
        arcs=[
            Stretch("max", 1, lambda t: [t], [1], [p], sides=(False,)),
            Stretch("max", 2, lambda t: [2 * t - 1], [1], [1], sides=(True,)),
        ],
        objective=3,
        rates=lambda v: [v.u * (1 + v.high)],
        seams={"high": lambda v: v.x - at},
    )


IDLE = {"far": lambda v: v.x - 5 - v.high}  # a seam that nothing uses would be left out


def halved(share=0.5, slope=0.5):
    """x is halved at t = 1/2, so the value there is tanh(3/2) x^2 / 4. The costate is that of a
    reset whose derivative is `slope`, and the statement's reset is `share * x`."""
    k = 0.5 + np.arctanh(np.tanh(1.5) / 2 * slope)

    def arc(end, size, zero, side):
        u = lambda t: -size * np.sinh(zero - t)
        x = lambda t: [size * np.cosh(zero - t)]
        return Stretch("regular", end, x, lambda t: [u(t)], lambda t: [2 * u(t)], sides=(side,))

    x = np.cosh(k - 0.5) / np.cosh(k)
    return Case(
        [arc(0.5, 1 / np.cosh(k), k, False), arc(2, x / 2 / np.cosh(1.5), 2, True)],
        np.tanh(k) + x**2 * np.tanh(1.5) * (0.25 - slope / 2),
        states={"x": (1, FREE)},
        controls={"u": UNBOUNDED},
        running=lambda v: v.x**2 + v.u**2,
        seams={"late": lambda v: v.t - 0.5},
        reset=lambda v: [share * v.x],
    )


def mirrored(factor, u, w, drift):
    """x becomes `factor * x` at t = 1, and meets x^2 <= 1 on one side of that instant only. Then
    p- = factor p+ + nu d(x^2)/dx-, where p- = 2u and p+ = 2w."""
    after = lambda t: [factor * u + (w + drift) * (t - 1)]
    return Case(
        [
            Stretch("regular", 1, lambda t: [u * t], [u], [2 * u], sides=(False,)),
            Stretch("regular", 2, after, [w], [2 * w], sides=(True,)),
        ],
        u**2 + w**2,
        states={"x": (0, *after(2))},
        controls={"u": UNBOUNDED},
        rates=lambda v: [v.u + drift * v.late],
        running=lambda v: v.u**2,
        limits={"band": lambda v: v.x**2 - 1},
        seams={"late": lambda v: v.t - 1},
        reset=lambda v: [factor * v.x],
    )


def riding(rate, u, gain=1):
    """Along x = 0, with p = 0 and so mu = -gain."""
    return Case(
        [Stretch("top", 2, [0], u, [0], [-gain])],
        0,
        rates=lambda v: [rate(v)],
        running=lambda v: gain * v.x,
        maximize=True,
        limits={"top": lambda v: v.x},
    )


def capped(price, cap=0.5):
    """On a mixed constraint K_u = p - 2u + mu."""
    return PAID.but(
        arcs=[Stretch("cap", 2, lambda t: [t / 2], [0.5], [price], [1 - price])],
        objective=0.5 - price,
        terminal=lambda v: -price * v.x,
        limits={"cap": lambda v: v.u - cap},
    )


def stopped(price):
    """At the end inequality x <= 1, whose multiplier is `price - 1`."""
    ends = {"near": lambda v: v.x - 1}
    return PAID.but(terminal=lambda v: -price * v.x, objective=0.5 - price, ends=ends)


def late_start(start):
    """K_u = start - t, so the lower bound is right only after `start`."""
    arcs = [Stretch("min", 2, lambda t: [-t], [-1], [0])]
    return Case(arcs, 2 * start - 2, running=lambda v: (v.t - start) * v.u)


def coupled(laws, k):
    """`a^2 + k a b + b^2`, where each of a and b is the error of a regular control, or of the
    state of a singular one. It is positive definite for |k| < 2."""

    def running(v):
        first, second = laws.split("/")
        a = v.u - v.t if first == "regular" else v.x - v.t**2 / 2
        b = v.w - 0.25 if second == "regular" else v.y - v.t / 4
        return a**2 + k * a * b + b**2

    return Case(
        [Stretch(laws, 2, lambda t: [t**2 / 2, t / 4], lambda t: [t, 0.25], [0, 0])],
        0,
        states={"x": (0, FREE), "y": (0, FREE)},
        controls={"u": (-3, 3), "w": (-0.5, 0.5)},
        rates=lambda v: [v.u, v.w],
        running=running,
    )


def heading(sign, radius=1.0):
    """The farthest along (3, 4) at unit speed: K_u = p + 2 mu u is zero both ways."""
    u = [0.6 * sign, 0.8 * sign]
    return Case(
        [Stretch("circle/regular", 2, lambda t: [u[0] * t, u[1] * t], u, [3, 4], [-2.5 * sign])],
        10 * sign,
        states={"x": (0, FREE), "y": (0, FREE)},
        controls={"u": UNBOUNDED, "w": UNBOUNDED},
        rates=lambda v: [v.u, v.w],
        terminal=lambda v: 3 * v.x + 4 * v.y,
        maximize=True,
        equalities={"circle": lambda v: v.u**2 + v.w**2 - radius**2},
    )


def on_a_line(k):
    """With u + w = 1, `u^2 + k w^2` is convex for k > -1, and stationary at w = 0 once centred."""
    return heading(1).but(
        arcs=[Stretch("line/regular", 2, lambda t: [t, 0], [1, 0], [0, 0], [0])],
        objective=0,
        controls={"u": (-3, 3), "w": (-0.5, 0.5)},
        terminal=lambda v: 0,
        running=lambda v: (v.u - 1) ** 2 + k * v.w**2,
        maximize=False,
        equalities={"line": lambda v: v.u + v.w - 1},
    )


def shared_limit(k):
    """Two linear controls hold x + y <= 0, which leaves x - y to be singular."""
    return Case(
        [Stretch("top/singular", 2, lambda t: [t / 4, -t / 4], [0.25, -0.25], [0, 0], [-1])],
        0,
        states={"x": (0, FREE), "y": (0, FREE)},
        controls={"u": (-3, 3), "w": (-0.5, 0.5)},
        rates=lambda v: [v.u, v.w],
        running=lambda v: (v.x - v.t / 4) ** 2 + k * (v.y + v.t / 4) ** 2 - v.x - v.y,
        limits={"top": lambda v: v.x + v.y},
    )


def wells(tilt, bounds=(-1.7, 2.3)):
    """At u = 1, where L = -2 tilt. The other well, at u = -1, has 2 tilt."""
    return Case(
        [Stretch("regular", 2, lambda t: [t], [1], [0])],
        -4 * tilt,
        controls={"u": bounds},
        running=lambda v: (v.u**2 - 1) ** 2 + tilt * (v.u**3 - 3 * v.u),
    )


def cut(end):
    """PUSH in three arcs, of which the second runs from 1 to `end`."""
    return PUSH.but(arcs=[replace(PUSH.arcs[0], end=t) for t in (1, end, 2)])


def broken(case, **changes):
    """With other functions before t = 1."""
    return case.but(arcs=[replace(case.arcs[0], end=1, **changes), case.arcs[0]])


def pulse(height):
    return PUSH.but(rates=lambda v: [v.u + height * ca.exp(-(((v.t - 0.45) / 0.001) ** 2))])


def dip(depth):
    return PUSH.but(limits={"dip": lambda v: v.u - 0.5 - (v.t - 0.4321) ** 2 + depth})


# The checks that fail, and the case as a function of its error. With none it is an extremal.
CASES = {
    "state off its rate": (
        "reintegration",
        lambda e: PUSH.with_arc(0, x=lambda t: [t / 2 + e * t * (2 - t)]),
    ),
    "state off its rate inside a piece": (
        "reintegration",
        lambda e: PUSH.with_arc(0, x=lambda t: [t / 2 + e * t * (2 - t)]).but(pieces=1),
    ),
    "costate off its rate": (
        "reintegration",
        lambda e: FAR.with_arc(0, p=lambda t: [1 + e * (2 - t)]),
    ),
    "arc run backward": ("durations", lambda e: cut(1 - e if e else 1 + E)),
    "arc of no length": ("durations", lambda e: cut(1 if e else 1.5)),
    "H off its value": ("hamiltonian", lambda e: PUSH.with_arc(0, H_error=e)),
    "gap in the state": (
        "shooting",
        lambda e: broken(PUSH, x=lambda t: [t / 2 + e]).but(states={"x": (e, 1)}),
    ),
    "gap in the costate": ("shooting", lambda e: broken(FAR, p=[1 + e])),
    "gap in the costate beside an idle limit": (
        "shooting",
        lambda e: broken(FAR, p=[1 - e]).but(limits={"top": lambda v: v.x - v.t - 1e-5}),
    ),
    "gap in the costate on a mixed limit": (
        "shooting",
        lambda e: broken(FAR, p=[1 - e]).but(limits={"top": lambda v: v.x - v.t + v.u - 1}),
    ),
    "gap in H at a seam": ("shooting", lambda e: faster(p=2 + e)),
    "reset of the state": ("shooting", lambda e: halved(share=0.5 + e)),
    "reset of the costate": ("shooting", lambda e: halved(slope=0.5 + e)),
    "limit that pulls at a touch": ("jumps", lambda e: touch(0.25 + e if e else 0.2)),
    "limit that pulls before a reset": (
        "jumps",
        lambda e: mirrored(-0.5, 1, e - 2 if e else -2.2, 2.5),
    ),
    "limit that pulls after a reset": (
        "jumps",
        lambda e: mirrored(-2, 0.5, e - 0.25 if e else -0.5, 1),
    ),
    "control not stationary": ("junctions", lambda e: PUSH.with_arc(0, p=[1 + e])),
    "control off its max": ("junctions", lambda e: FAR.but(controls={"u": (-1, 1 + e)})),
    "control off its min": ("junctions", lambda e: REST.but(controls={"u": (-1 - e, 1)})),
    "arc off its limit": (
        "junctions",
        lambda e: CART.but(limits={"speed": lambda v: v.v - 0.5 - e}),
    ),
    "arc off its mixed limit": ("junctions", lambda e: capped(2, 0.5 + e)),
    "multiplier of an idle limit": (
        "junctions",
        lambda e: capped(1 + e, 0.9).with_arc(0, name="regular"),
    ),
    "event off its guard": ("junctions seams", lambda e: faster(at=1 + e)),
    "equality missed": ("junctions limits", lambda e: heading(1, 1 + e)),
    "initial state": ("end_conditions", lambda e: PUSH.but(states={"x": (e, 1)})),
    "final state": ("end_conditions", lambda e: PUSH.but(states={"x": (0, 1 + e)})),
    "final time": ("end_conditions", lambda e: PUSH.but(final_time=2 + e)),
    "end inequality": ("end_conditions", lambda e: FAR.but(ends={"near": lambda v: v.x - 2 + e})),
    "final costate": (
        "transversality",
        lambda e: PAID.but(terminal=lambda v: -v.x - e * (v.x - 1)),
    ),
    "initial costate": (
        "transversality",
        lambda e: FAR.with_arc(0, p=[e]).but(
            states={"x": (FREE, 2)}, terminal=lambda v: 0, running=lambda v: v.u
        ),
    ),
    "H at a free time": (
        "transversality",
        lambda e: CART.but(terminal=lambda v: v.t + e * (v.t - 2.5)),
    ),
    "price of an idle end inequality": (
        "transversality",
        lambda e: stopped(1 + e).but(ends={"near": lambda v: v.x - 1 - E}),
    ),
    "cost too high": ("objective", lambda e: REST.but(objective=1 / 3 + e)),
    "maximum too low": ("objective", lambda e: FAR.but(objective=2 - e)),
    "limit crossed at the end": (
        "limits",
        lambda e: PUSH.but(limits={"top": lambda v: v.x - 1 + e}),
    ),
    "limit crossed between nodes": ("limits", dip),
    "seam crossed from below": (
        "seams",
        lambda e: PUSH.with_arc(0, sides=(False,)).but(
            seams={"high": lambda v: v.x - 1 + e}, limits=IDLE
        ),
    ),
    "seam crossed from above": (
        "seams",
        lambda e: PUSH.with_arc(0, sides=(True,)).but(
            seams={"high": lambda v: v.x - e}, limits=IDLE
        ),
    ),
    "over the max": ("control_bounds", lambda e: PUSH.but(controls={"u": (None, 0.5 - e)})),
    "under the min": ("control_bounds", lambda e: PUSH.but(controls={"u": (0.5 + e, None)})),
    "over the max on a mixed limit": (
        "control_bounds",
        lambda e: capped(2).but(controls={"u": (-1, 0.5 - e)}),
    ),
    "hold on a limit lost": (
        "A1",
        lambda e: riding(lambda v: (v.t - (0.77 if e else 2.1)) * v.u, [0]),
    ),
    "limit held by too much control": (
        "A2",
        lambda e: riding(lambda v: v.u + (1 + e) * v.t / 2, lambda t: [-(1 + e) * t / 2]),
    ),
    "limit held with no room": (
        "A3",
        lambda e: riding(lambda v: v.u + (1 if e else 1 - E), [-1 if e else E - 1]),
    ),
    "at the min too early": ("switching", late_start),
    "at the max too long": (
        "switching",
        lambda e: FAR.but(running=lambda v: -(1 + e) * v.t / 2 * v.u, objective=1 - e),
    ),
    "state limit that pulls": (
        "multipliers",
        lambda e: riding(lambda v: v.u + 0.5, [-0.5], gain=-1 if e else 1),
    ),
    "mixed limit that pulls": ("multipliers", lambda e: capped(1 - e)),
    "end inequality that pulls": ("multipliers", lambda e: stopped(1 - e if e else 2)),
    "least H": (
        "legendre_clebsch maximum",
        lambda e: PUSH.with_arc(0, p=[-1 if e else 1]).but(maximize=bool(e)),
    ),
    "least H on a circle": ("legendre_clebsch maximum", lambda e: heading(-1 if e else 1)),
    "saddle of two regular controls": (
        "legendre_clebsch",
        lambda e: coupled("regular/regular", 2 + e if e else 2 - E),
    ),
    "saddle along an equality": (
        "legendre_clebsch maximum",
        lambda e: on_a_line(-1 - e if e else -1 + E),
    ),
    "slow singular arc": (
        "legendre_clebsch",
        lambda e: Case(
            [Stretch("singular", 2, lambda t: [t**2 / 8], lambda t: [t / 4], [0])],
            0,
            running=lambda v: (v.x - v.t**2 / 8) ** 2,
            maximize=bool(e),
        ),
    ),
    "saddle of two singular controls": (
        "legendre_clebsch",
        lambda e: coupled("singular/singular", 2 + e if e else 2 - E),
    ),
    "saddle of a singular and a regular control": (
        "legendre_clebsch",
        lambda e: coupled("singular/regular", 2 + e if e else 2 - E),
    ),
    "saddle of a regular and a singular control": (
        "legendre_clebsch",
        lambda e: coupled("regular/singular", -2 - e if e else E - 2),
    ),
    "slow singular arc along a limit": (
        "legendre_clebsch",
        lambda e: shared_limit(-1 - e if e else -1 + E),
    ),
    "lesser hill": ("maximum", lambda e: wells(-e)),
    "lesser hill with no bounds": ("maximum", lambda e: wells(-e, UNBOUNDED)),
    "pulse between nodes": ("resolution", lambda e: pulse(100 * e)),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("units", UNITS)
def test_an_extremal_passes_and_an_error_of_a_millionth_fails(name, units):
    checks, case = CASES[name]
    verifier = verify
    right, wrong = (case(error).verified(UNITS[units], verifier) for error in (0, E))
    assert (failed(right), right.status, right.reason) == (set(), "extremal", None)
    assert (failed(wrong), wrong.status) == (set(checks.split()), "failed")
    assert all(check in wrong.reason for check in checks.split())
    assert set(right.checks) - REPEATING <= {
        check for own, _ in CASES.values() for check in own.split()
    }


@pytest.mark.parametrize("curve", ["state", "control", "costate", "hamiltonian", "multiplier"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("piece", [2, 4])
def test_one_value_that_is_not_finite_fails(curve, value, piece):
    instance, solution = CART.candidate()
    solution._path().curves[curve].values[piece, 3, 0] = value
    with np.errstate(all="ignore"):
        judged = verify(instance, solution)
    assert judged.status == "failed"
    assert failed(judged) & {"reintegration", "junctions"}


def test_the_resolution_is_checked_unless_it_is_declined():
    assert failed(pulse(1).verified()) == {"resolution"}


@pytest.mark.parametrize("units", UNITS)
def test_the_margin_of_curvature_is_its_least_over_its_greatest(units):
    # -K_uu = 2 (1 + t). The ends of the pieces are left out.
    case = Case([Stretch("regular", 2, [0], [0], [0])], 0, running=lambda v: (1 + v.t) * v.u**2)
    margin = case.verified(UNITS[units]).checks["legendre_clebsch"].margin
    assert margin == pytest.approx(1 / 3, rel=0.02)


def test_the_margin_of_switching_is_the_room_in_the_middle_of_a_piece():
    # K_u = -t is zero at the start, which is no fault. The first piece is half as long with two.
    one, two = (late_start(0).but(pieces=n).verified().checks["switching"].margin for n in (1, 2))
    assert one > 0.01
    assert one / two == pytest.approx(2, rel=1e-3)


def test_a_limit_that_is_touched_has_no_room():
    assert touch(0.2).verified().checks["limits"].margin == pytest.approx(0, abs=1e-12)


def test_the_room_to_hold_a_limit_is_taken_in_the_middle_of_a_piece():
    # Both controls are 1/2 above their min at t = 1.
    falling = riding(lambda v: v.u + v.t / 2, lambda t: [-t / 2]).but(pieces=1)
    ends = riding(lambda v: v.u + (v.t - 1) ** 2 / 2 + 0.5, lambda t: [-((t - 1) ** 2) / 2 - 0.5])
    margins = (case.but(pieces=1).verified().checks["A3"].margin for case in (falling, ends))
    assert list(margins) == pytest.approx([0.5, 0.5], rel=1e-9)  # over the largest |u|, which is 1


def test_an_objective_of_nan_fails():
    assert failed(PUSH.but(objective=np.nan).verified()) == {"objective"}


def test_the_status_that_a_solution_claims_is_not_believed():
    instance, solution = PUSH.but(objective=0.4).candidate()
    claimed = replace(solution, status="extremal", reason=None, checks=PUSH.verified().checks)
    assert verify(instance, claimed).status == "failed"


def flown(case):
    return case.but(arcs=[replace(arc, p=None, mu=None) for arc in case.arcs])


@pytest.mark.parametrize(
    "name",
    [
        "state off its rate",
        "gap in the state",
        "reset of the state",
        "control off its max",
        "final state",
        "cost too high",
        "limit crossed between nodes",
        "seam crossed from below",
        "over the max",
    ],
)
@pytest.mark.parametrize("units", ["large", "small"])
def test_a_procedure_is_held_to_the_conditions_on_states_and_controls(name, units):
    check, case = CASES[name]
    right, wrong = (flown(case(e)).verified(UNITS[units], verify_procedure) for e in (0, E))
    assert right.status == "procedure"
    assert (failed(wrong), wrong.status) == ({check}, "failed")


@pytest.mark.parametrize(
    "name",
    [
        "at the min too early",
        "mixed limit that pulls",
        "limit that pulls at a touch",
        "lesser hill",
    ],
)
def test_a_procedure_need_not_be_optimal(name):
    assert CASES[name][1](E).verified(verifier=verify_procedure).status == "procedure"
