// The unit cube with a ball of radius 0.3 in the middle, in second-order tetrahedra.
// Mesh it with: gmsh -3 ball.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 1};
Sphere(2) = {0.5, 0.5, 0.5, 0.3};
BooleanFragments{ Volume{1, 2}; Delete; }{}

e = 1e-6;
For k In {0:2}
  x = k == 0; y = k == 1; z = k == 2;
  near() = Surface In BoundingBox{-e, -e, -e, 1 - x + e, 1 - y + e, 1 - z + e};
  far() = Surface In BoundingBox{x - e, y - e, z - e, 1 + e, 1 + e, 1 + e};
  Periodic Surface {far(0)} = {near(0)} Translate {x, y, z};
EndFor

Physical Volume("matrix", 1) = {3};
Physical Volume("ball", 2) = {2};

Mesh.MeshSizeMin = 0.22;
Mesh.MeshSizeMax = 0.34;
Mesh.ElementOrder = 2;
