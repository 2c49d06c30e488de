# The least-time climb as its CAS limit tightens: a CAS arc appears, then the singular arc goes.
climb:
  aircraft: medium-haul
  start: {altitude: 3480 m, tas: 128.6 m/s, mass: 69000 kg}
  end: {altitude: 9144 m, tas: 191 m/s}
  limits: {cas: 180 m/s, mach: 0.82, path_angle: [0 rad, 0.262 rad]}
  alpha: 1
follow:
  limits.cas: {from: 180 m/s, to: 125 m/s}
