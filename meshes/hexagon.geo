// A regular hexagon, 1 across its flats, around a fibre of radius 0.3.
// Its periods are lattice = [[1, 0], [0.5, 0.8660254037844386]].
// Mesh it with: gmsh -2 hexagon.geo
size = 0.125;
Point(13) = {0, 0, 0, size};
For k In {1:6}
  angle = (2 * k - 3) * Pi / 6;
  Point(k) = {Cos(angle) / Sqrt(3), Sin(angle) / Sqrt(3), 0, size};
  Point(k + 6) = {0.3 * Cos(angle), 0.3 * Sin(angle), 0, size};
EndFor
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
  Circle(k + 6) = {k + 6, 13, k % 6 + 7};
EndFor
Curve Loop(1) = {1:6};
Curve Loop(2) = {7:12};
Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};

For k In {1:3}
  Periodic Curve {k} = {-(k + 3)} Translate {Cos((k - 1) * Pi / 3), Sin((k - 1) * Pi / 3), 0};
EndFor

Physical Surface("matrix", 1) = {1};
Physical Surface("fibre", 2) = {2};

Mesh.ElementOrder = 2;
