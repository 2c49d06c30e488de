# yaml-language-server: $schema=schema/scenario.json
# Gunn and Thomas's reactor: blend two catalysts along a tube for the greatest yield.
problem:
  states:
    a: {initial: 1, rate: u * (10 * b - a)}
    b: {initial: 0, rate: u * (a - 10 * b) - (1 - u) * b}
  controls:
    u: {min: 0, max: 1}
  time: {final: 1}
  maximize: {terminal: 1 - a - b}
