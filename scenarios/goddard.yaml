# yaml-language-server: $schema=schema/scenario.json
# Goddard's rocket: climb as high as the fuel allows, under a speed limit.
problem:
  parameters: {v_max: 0.1}
  define:
    drag: 310 * v^2 * exp(-500 * (r - 1))
  states:
    r: {initial: 1, rate: v}
    v: {initial: 0, rate: (3.5 * u - drag) / m - 1 / r^2}
    m: {initial: 1, final: 0.6, rate: -7 * u}
  controls:
    u: {min: 0, max: 1}
  constraints:
    speed: v <= v_max
  time: {final: free, guess: 0.2}
  maximize: {terminal: r}
