"""Take weight off a wall bracket, by its taper and its fillets, at no higher a stress."""

from ddfem_app import Solver, optimise
from ddfem_app.geometry import Box, Polygon
from ddfem_app.problems import Clamp, Elasticity, Force


class Bracket(Elasticity):
    young, root, tip, fillet = 210e3, 15.0, 15.0, 3.0  # in N and mm; the arm's half depths

    def domain(self):
        r, shape = self.fillet, Box((-12, -36), (100, 36))
        for name, side in (("above", 1), ("below", -1)):
            corners = [(r, self.root + r), (110, self.tip + r), (110, 60), (r, 60)]
            shape -= Polygon([(x, side * y) for x, y in corners]).round(r, name=name)
        return shape

    @property
    def boundary(self):
        return {self.domain.face((-12, 0)): Clamp, self.domain.face((100, 0)): Force((0, -100))}


stress = lambda solution: solution.smooth_peak("von_mises", 40, over=("above", "below"))
first = Solver(Bracket()).solve(0.0025)
bounds = {"root": (8, 20), "tip": (2, 20), "fillet": (1, 12)}
best = optimise(Bracket(), "measure", bounds, {stress: (None, 0.97 * stress(first))})
for solution in (first, best):
    print(f"area {solution.measure:.0f}, hot spot {solution.hot_spots(1)[0].value:.2f}")
print(best.parameters)
best.plot("out/lighter_bracket.png")
best.save("out/lighter_bracket.dxf")
