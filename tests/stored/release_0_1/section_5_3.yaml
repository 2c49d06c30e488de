# The table of section 5.3 of Cots et al. (2022): both procedures at least time and least fuel.
climb:
  aircraft: medium-haul
  start: {altitude: 3480 m, tas: 128.6 m/s, mass: 69000 kg}
  end: {altitude: 9144 m, tas: 191 m/s}
  limits: {cas: 180 m/s, mach: 0.82, path_angle: [0 rad, 0.262 rad]}
  # The printed CAS values come out with the exponent 3.5 in place of 2/7, which is not true CAS.
  cas_formula: cots2022
  # The printed CAS/Mach times come out with a last arc at 1 rad, above the stated 0.262.
  cas_mach: {path_angle: [0 rad, 1 rad]}
procedures: [singular_arc, cas_mach]
sweep:
  alpha: [1, 0]
reference:
  source: section 5.3 of Cots et al. (2022)
  columns: [singular_arc.time, singular_arc.fuel, cas_mach.time, cas_mach.fuel]
  rows:
    - [658, 882, 660, 884]
    - [675, 860, 677, 863]
