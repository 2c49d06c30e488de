# yaml-language-server: $schema=schema/scenario.json
# A cruise, then a descent at idle through a wind that falls with height. It finds the top of descent.
descent:
  aircraft: aircraft/narrowbody.yaml
  start: {altitude: FL370, mach: 0.78, mass: 60 t}
  end: {altitude: 3000 ft, cas: 220 kt}
  limits: {cas_below_fl100: 250 kt, buffet: true, rate_of_climb: [-4000 ft/min, -500 ft/min]}
  cost_index: 30 kg/min
  headwind: {0 ft: 10 kt, FL390: 60 kt}
  distance: 300 NM
  schedule: .78/290/250
procedures: [optimal, cas_mach, schedule]
