# From rest to rest in the least time, which is V / A + 1 / V while V^2 < A.
problem:
  parameters: {A: 1, V: 0.5}
  states: {x: {initial: -1, final: 0, rate: v}, v: {initial: 0, final: 0, rate: u}}
  controls: {u: {min: -A, max: A}}
  constraints: {speed: v <= V}
  time: {final: free}
  minimize: {terminal: t}
map:
  A: {from: 0.5, to: 2, points: 3}
  V: {from: 0.5, to: 1.3}
