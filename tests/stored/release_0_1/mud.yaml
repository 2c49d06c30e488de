# H is constant across the seam, so u is too: u = 1 and w = 2, and the costate of x doubles.
problem:
  states:
    x: {initial: 0, final: 2, rate: 'if_else(mud, u / 2, u)'}
    y: {initial: 0, final: 6, rate: w}
  controls: {u: {}, w: {}}
  seams: {mud: x >= 1}
  time: {final: 3}
  minimize: {running: (u^2 + w^2) / 2}
