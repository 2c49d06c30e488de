# The ascent of a Delta III to a transfer orbit, for the greatest final mass, in SI.
# The problem is Benson's (2005); the data are those of the yapss examples. Known: 7529.712287 kg.
problem:
  parameters: {mu: 3.986012e14, Re: 6378145, spin: 7.29211585e-5}
  events:
    six_spent: {time: 75.2, set: {m: m - 6 * (19290 - 17010)}}
    three_spent: {time: 150.4, set: {m: m - 3 * (19290 - 17010)}}
    staging: {time: 261, set: {m: m - (104380 - 95550)}}
  define:
    boosters: 6 - 3 * six_spent - 3 * three_spent
    thrust: if_else(staging, 110094, 1083100 + 628500 * boosters)
    flow: if_else(staging, 16820 / 700, 95550 / 261 + 17010 / 75.2 * boosters)
    r: sqrt(x^2 + y^2 + z^2)
    # The air turns with the Earth.
    wx: vx + spin * y
    wy: vy - spin * x
    drag: 1.225 * exp((Re - r) / 7200) * pi * sqrt(wx^2 + wy^2 + vz^2)
    # The orbit, by its angular momentum H and its eccentricity vector E.
    Hx: y * vz - z * vy
    Hy: z * vx - x * vz
    Hz: x * vy - y * vx
    Ex: (vy * Hz - vz * Hy) / mu - x / r
    Ez: (vx * Hy - vy * Hx) / mu - z / r
    e: 0.7308
    H: sqrt(mu * 24361140 * (1 - e^2))
    tilt: 28.5 * pi / 180
    node: 269.8 * pi / 180
    perigee: 130.5 * pi / 180
    Ey: (vz * Hx - vx * Hz) / mu - y / r
  states:
    x: {initial: Re * cos(tilt), rate: vx, guess: 5.8e6, unit: m}
    y: {initial: 0, rate: vy, guess: [0, 2.5e6], unit: m}
    z: {initial: Re * sin(tilt), rate: vz, guess: 3.1e6, unit: m}
    vx: {initial: 0, rate: (thrust * ux - drag * wx) / m - mu * x / r^3, guess: [0, -3000], unit: m/s}
    vy: {initial: spin * Re * cos(tilt), rate: (thrust * uy - drag * wy) / m - mu * y / r^3, guess: [400, 9000], unit: m/s}
    vz: {initial: 0, rate: (thrust * uz - drag * vz) / m - mu * z / r^3, guess: [0, -1500], unit: m/s}
    m: {initial: 9 * 19290 + 104380 + 19300 + 4164, rate: -flow, unit: kg}
  controls: {ux: {guess: 0}, uy: {guess: 1}, uz: {guess: 0}}
  constraints:
    direction: ux^2 + uy^2 + uz^2 == 1
    ground: r >= Re
  end_conditions:
    Hx: Hx == H * sin(tilt) * sin(node)
    Hy: Hy == -H * sin(tilt) * cos(node)
    Hz: Hz == H * cos(tilt)
    along_the_node: Ex * cos(node) + Ey * sin(node) == e * cos(perigee)
    Ez: Ez == e * sin(tilt) * sin(perigee)
    fuel: t <= 961
  time: {final: free, guess: 900, unit: s}
  maximize: {terminal: m}
