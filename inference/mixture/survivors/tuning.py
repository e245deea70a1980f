import os
from types import SimpleNamespace
T = SimpleNamespace(reach=4.3, spacing=2.0, target=0.7, widest=0.15, stretch=0.33, floor=1e-3, depth=15.0,
   radius=0.8, absorb=7.0, light=10.0, cap=2.0, cell=3.0, scale=2.0, lanes=8, child=8, coarse=1.0, sustained=8, peak=256, horizon=128, iterate=0.02, other=3.0, state=0.5, hops=64, soft=64.0, gamma=0.25)
for k, v in (x.split("=") for x in os.environ.get("TUNE", "").split(",") if x):
    setattr(T, k, type(getattr(T, k))(v))
