# Bryson and Denham's cart: turn round with the least energy before a wall. The cost is 4 / (9 l).
problem:
  parameters: {l: 0.125}
  states:
    x: {initial: 0, final: 0, rate: v}
    v: {initial: 1, final: -1, rate: u}
  controls:
    u: {}
  constraints:
    wall: x <= l
  time: {final: 1}
  minimize: {running: u^2 / 2}
